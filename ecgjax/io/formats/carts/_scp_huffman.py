"""The Huffman coding of SCP-ECG's samples."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DEFAULT = 19_999  # in place of the number of tables


class _Code(NamedTuple):
    value: int = 0
    more_bits: int = 0  # the value's length in bits, if it follows the prefix
    switches: bool = False  # to the table numbered `value`


Table = dict[str, _Code]  # by prefix, as zeros and ones


def read_tables(section: bytes) -> list[Table]:
    (count,) = struct.unpack_from("<H", section)
    if count == _DEFAULT:
        small = {
            f"{'1' * n}0{sign}": _Code(-n if sign else n) for n in range(1, 9) for sign in (0, 1)
        }
        return [{"0": _Code(), **small, "1" * 9 + "0": _Code(0, 8), "1" * 10: _Code(0, 16)}]
    tables, offset = [], 2
    for _ in range(count):
        (size,) = struct.unpack_from("<H", section, offset)
        rows = struct.iter_unpack("<BBBhI", section[offset + 2 : (offset := offset + 2 + 9 * size)])
        tables.append(
            {  # a code's first bit is stored lowest
                f"{bits:032b}"[::-1][:prefix]: _Code(value, max(whole - prefix, 0), not mode)
                for prefix, whole, mode, value, bits in rows
                if prefix
            }
        )
    return tables


class Decoder:
    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = [(re.compile("|".join(table) or "$^").match, table) for table in tables]

    def __call__(self, data: bytes, count: int) -> np.ndarray:
        """Decode `count` values. Without Huffman tables, they are plain 16-bit integers."""
        if not self._tables:
            return np.frombuffer(data, "<i2", count).astype(np.int64)
        bits = f"{int.from_bytes(data):0{8 * len(data)}b}"
        (match, table), offset, values = self._tables[0], 0, list[int]()
        while len(values) < count:
            if not (prefix := match(bits, offset)):
                raise ValueError("a lead ends early")
            (value, more_bits, switches), offset = table[prefix[0]], prefix.end()
            if switches:
                match, table = self._tables[value - 1]
                continue
            if more_bits:
                value = int(bits[offset : offset + more_bits], 2) - (int(bits[offset]) << more_bits)
            values.append(value)
            offset += more_bits
        return np.array(values, np.int64)
