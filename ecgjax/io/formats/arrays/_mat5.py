"""Validating and rewriting a MATLAB v5 file, so that SciPy can read it safely.

SciPy's compiled reader trusts the file: one wrong type code crashes the process, and a wrong size
or a compressed run of zeros exhausts the memory.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from ecgjax.io._limits import check_memory, check_unpacked, max_unpacked

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text
_CELL, _STRUCT, _CHAR, _NUMBERS = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
_MAX_DEPTH, _MAX_ELEMENTS = 16, 200_000


class _Element(NamedTuple):
    kind: int
    content: memoryview


def checked_mat5(data: bytes) -> bytes:
    """Rewrite the file uncompressed, dropping objects, sparse matrices and functions."""
    file = _File("<" if data[126:_HEADER] == b"IM" else ">")
    parts, unpacked = [data[:_HEADER]], 0
    for element in file.elements(memoryview(data)[_HEADER:]):
        if element.kind == _COMPRESSED:
            stream = zlib.decompressobj()
            content = stream.decompress(element.content, max_unpacked(len(data)) - unpacked + 1)
            check_unpacked(unpacked := unpacked + len(content), len(data))
            check_memory(4 * unpacked)
            (element,) = file.elements(memoryview(content))
        if matrix := file.matrix(element, 0):
            parts.append(file.packed(_MATRIX, matrix))
    return b"".join(parts)


class _File:
    def __init__(self, order: str) -> None:
        self._order, self._count = order, 0

    def elements(self, data: memoryview) -> Iterator[_Element]:
        while len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data)
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # up to four bytes, inside the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            self._count += 1
            if start + size > min(end, len(data)):
                raise ValueError("a variable ends early")
            if self._count > _MAX_ELEMENTS:
                raise ValueError("it has too many parts for a recording")
            yield _Element(kind, data[start : start + size])
            data = data[end:]

    def packed(self, kind: int, content: bytes | memoryview) -> bytes:
        tag = struct.pack(f"{self._order}II", kind, len(content))
        return b"".join([tag, content, bytes(-len(content) % 8)])

    def matrix(self, element: _Element, depth: int) -> bytes:
        """A matrix element's validated content; empty if its class cannot hold a signal."""
        if element.kind != _MATRIX or depth > _MAX_DEPTH:
            raise ValueError("a variable is not a matrix")
        if not (parts := list(self.elements(element.content))):
            return b""
        flags, _ = struct.unpack(f"{self._order}II", parts[0].content)
        if (kind := flags & 0xFF) not in (_CELL, _STRUCT, _CHAR, *_NUMBERS):
            return b""
        shape = [size for (size,) in struct.iter_unpack(f"{self._order}I", parts[1].content)]
        count, plain, inner = math.prod(shape[:33]), 4, 0
        if kind == _CELL:
            plain, inner = 3, count
        elif kind == _STRUCT:
            (name_size,) = struct.unpack(f"{self._order}I", parts[3].content)
            plain, inner = 5, count * (len(parts[4].content) // name_size)
        elif kind != _CHAR and flags & _COMPLEX:
            plain = 5
        if (
            len(parts) != plain + inner
            or any(part.kind not in _PLAIN for part in parts[:plain])
            or max(count, *shape) > max(len(element.content), 2**16)
        ):
            raise ValueError("a variable's parts do not fit its class and size")
        leading = [self.packed(*part) for part in parts[:plain]]
        return b"".join(
            leading + [self.packed(_MATRIX, self.matrix(p, depth + 1)) for p in parts[plain:]]
        )
