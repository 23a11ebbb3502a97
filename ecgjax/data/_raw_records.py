"""Zero-copy reads of records from an uncompressed ArrayRecord file.

The library hashes and copies a record, and parsing copies it again, which halves the input
pipeline's throughput. The format is Riegeli: chunks of one record each, with a header every 64 KiB.
"""

import os
import struct
import weakref
from functools import cached_property
from pathlib import Path

import numpy as np

_BLOCK, _BLOCK_HEADER = 2**16, 24
_CHUNK_HEADER = struct.Struct("<8xQ8xc15x")  # the size of the chunk's data, and its type
_MAX_BUFFERS = 1000  # in one preadv call


class RawRecords:
    """An open file. Its offsets do not count the block headers."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._file)

    @cached_property
    def ends(self) -> list[int]:
        """The offset after each record."""
        ends, offset, header = [], 0, np.empty(_CHUNK_HEADER.size, np.uint8)
        while self.read_into(header, offset):
            size, kind = _CHUNK_HEADER.unpack(header.data)
            offset += len(header) + size
            if kind == b"r":
                ends.append(offset)
        return ends

    def read_into(self, out: np.ndarray, offset: int) -> bool:
        """Fill `out` from an offset, and return whether the file had enough bytes."""
        block, within = divmod(offset, _BLOCK - _BLOCK_HEADER)
        rest, room, buffers = out.data.cast("B"), _BLOCK - _BLOCK_HEADER - within, []
        while len(rest) > room:
            buffers += [rest[:room], memoryview(bytearray(_BLOCK_HEADER))]
            rest, room = rest[room:], _BLOCK - _BLOCK_HEADER
        buffers.append(rest)
        start = block * _BLOCK + _BLOCK_HEADER + within
        if len(buffers) > _MAX_BUFFERS or start >= 2**62:
            return False
        return os.preadv(self._file, buffers, start) == sum(map(len, buffers))
