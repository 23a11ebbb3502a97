"""The Huffman coding of SCP-ECG's samples."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DEFAULT = 19_999  # in place of the number of tables


class _Code(NamedTuple):
    value: int = 0
    more_bits: int = 0  # if the value itself follows the prefix
    switches: bool = False  # to the table of that number


Table = dict[str, _Code]  # by prefix, as zeros and ones


def read_tables(section: bytes) -> list[Table]:
    (count,) = struct.unpack_from("<H", section)
    if count == _DEFAULT:
        small = {
            f"{'1' * n}0{sign}": _Code(-n if sign else n) for n in range(1, 9) for sign in (0, 1)
        }
        return [{"0": _Code(), **small, "1" * 9 + "0": _Code(0, 8), "1" * 10: _Code(0, 16)}]
    tables, place = [], 2
    for _ in range(count):
        (size,) = struct.unpack_from("<H", section, place)
        rows = struct.iter_unpack("<BBBhI", section[place + 2 : (place := place + 2 + 9 * size)])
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
        """Without tables, the values are plain words."""
        if not self._tables:
            return np.frombuffer(data, "<i2", count).astype(np.int64)
        bits = f"{int.from_bytes(data):0{8 * len(data)}b}"
        (match, table), place, values = self._tables[0], 0, list[int]()
        while len(values) < count:
            if not (found := match(bits, place)):
                raise ValueError("a lead ends early")
            (value, more, switches), place = table[found[0]], found.end()
            if switches:
                match, table = self._tables[value - 1]
                continue
            if more:
                value = int(bits[place : place + more], 2) - (int(bits[place]) << more)
            values.append(value)
            place += more
        return np.array(values, np.int64)
