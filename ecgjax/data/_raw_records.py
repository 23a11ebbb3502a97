"""Bytes of an uncompressed ArrayRecord file, read straight into an array.

The library hashes and copies a record, and parsing copies it again, which takes four times as long
as the read. Its file is Riegeli's: chunks of one record each, with a header every 64 KiB.
"""

import os
import struct
import weakref
from functools import cached_property
from pathlib import Path

import numpy as np

_BLOCK, _BLOCK_HEADER = 2**16, 24
_CHUNK_HEADER = struct.Struct("<8xQ8xc15x")  # the size of the chunk's data, and its kind
_MOST_BUFFERS = 1000  # in one call


class RawRecords:
    """Places count the file's bytes without its blocks' headers."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._file)

    @cached_property
    def ends(self) -> list[int]:
        """The place after each record."""
        ends, place, header = [], 0, np.empty(_CHUNK_HEADER.size, np.uint8)
        while self.read_into(header, place):
            size, kind = _CHUNK_HEADER.unpack(header.data)
            place += len(header) + size
            if kind == b"r":
                ends.append(place)
        return ends

    def read_into(self, out: np.ndarray, place: int) -> bool:
        """Whether it could be filled."""
        block, offset = divmod(place, _BLOCK - _BLOCK_HEADER)
        rest, room, buffers = out.data.cast("B"), _BLOCK - _BLOCK_HEADER - offset, []
        while len(rest) > room:
            buffers += [rest[:room], memoryview(bytearray(_BLOCK_HEADER))]
            rest, room = rest[room:], _BLOCK - _BLOCK_HEADER
        buffers.append(rest)
        start = block * _BLOCK + _BLOCK_HEADER + offset
        if len(buffers) > _MOST_BUFFERS or start >= 2**62:
            return False
        return os.preadv(self._file, buffers, start) == sum(map(len, buffers))
