"""SCP-ECG (EN 1064). No maintained Python package reads it."""

import binascii
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_age, patient_facts
from ecgjax.io._limits import check_memory
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import LEAD_NUMBERS, own_reading, side_by_side
from ecgjax.io.formats.carts._scp_huffman import Decoder, read_tables

_PATIENT, _TABLES, _LEADS, _BEATS, _REFERENCE, _RHYTHM, _MEASUREMENTS, _STATEMENTS = range(1, 9)
_HEAD = 16  # bytes of a section
_UNDEFINED = 19_999  # and all above it


def read_scp(path: Path, hints: Hints) -> Stored:
    check_memory(100 * path.stat().st_size)
    sections = _sections(data := path.read_bytes())
    if _LEADS not in sections or _RHYTHM not in sections:
        raise EcgjaxError("has no rhythm waveform; export it with its waveforms")
    count, flags = sections[_LEADS][:2]
    firsts, lasts, numbers = zip(
        *(struct.unpack_from("<IIB", sections[_LEADS], 2 + 9 * i) for i in range(count)),
        strict=True,
    )
    nanovolts, step_us, _, is_bimodal = struct.unpack_from("<HHBB", sections[_RHYTHM])
    if is_bimodal:
        raise EcgjaxError(
            "has SCP-ECG's lossy bimodal compression, which we do not read; export it without"
        )
    decode = Decoder(read_tables(sections[_TABLES]) if _TABLES in sections else [])
    lengths = [last - first + 1 for first, last in zip(firsts, lasts, strict=True)]
    table = side_by_side(_leads(sections[_RHYTHM], lengths, decode), firsts)
    if flags & 1:
        _add_reference_beats(table, min(firsts), sections, decode)
    channels = [Channel(LEAD_NUMBERS.get(n, f"ECG {n}"), "nV", nanovolts) for n in numbers]
    facts = _person(sections.get(_PATIENT, b"")) | _reading(sections)
    stored = Stored.of_table(channels, table, 1e6 / step_us, facts=facts, only_ecg=True)
    checksum, size = struct.unpack_from("<HI", data)
    if binascii.crc_hqx(data[2:size], 0xFFFF) != checksum:
        stored.warnings.append("it does not match its checksum")
    return stored


def _sections(data: bytes) -> dict[int, bytes]:
    """The content of each that the first one points to."""
    (size,), sections = struct.unpack_from("<I", data, 10), {}
    for number, length, start in struct.iter_unpack("<HII", data[6 + _HEAD : 6 + size]):
        if length > _HEAD and 0 < number <= _STATEMENTS and number not in sections:
            if not 0 < start <= len(data) - length + 1:
                raise ValueError(f"section {number} ends early")
            sections[number] = data[start - 1 + _HEAD : start - 1 + length]
    return sections


def _leads(section: bytes, lengths: Sequence[int], decode: Decoder) -> list[np.ndarray]:
    """In counts. Samples may be stored as their first or second differences."""
    order, place, leads = section[4], 6 + 2 * len(lengths), []
    if order > 2 or min(lengths) < 2:
        raise ValueError("its leads have no known coding, or no samples")
    for size, length in zip(
        struct.unpack_from(f"<{len(lengths)}H", section, 6), lengths, strict=True
    ):
        values = decode(section[place : (place := place + size)], length)
        if order == 2:
            values[1] -= values[0]
            values[1:] = values[1:].cumsum()
        leads.append(values.cumsum() if order else values)
    return leads


def _add_reference_beats(
    table: np.ndarray, first: int, sections: dict[int, bytes], decode: Decoder
) -> None:
    """The cart has subtracted its typical beat wherever that occurs."""
    length_ms, fiducial, count = struct.unpack_from("<HHH", sections[_BEATS])
    (nanovolts, step_us), rhythm = (
        struct.unpack_from("<HH", sections[n]) for n in (_REFERENCE, _RHYTHM)
    )
    if step_us != rhythm[1]:
        raise ValueError("its reference beat has another rate")
    lengths = [length_ms * 1000 // step_us] * table.shape[1]
    beat = np.column_stack(_leads(sections[_REFERENCE], lengths, decode)) * nanovolts / rhythm[0]
    for index in range(count):
        kind, start, centre, end = struct.unpack_from("<HIII", sections[_BEATS], 6 + 14 * index)
        if kind == 0 and start:
            rows = np.arange(max(start, first), min(end + 1, first + len(table), start + len(beat)))
            own = rows - centre + fiducial - 1
            inside = (own >= 0) & (own < len(beat))
            table[rows[inside] - first] += beat[own[inside]]


def _person(section: bytes) -> dict[str, object]:
    fields, place = {}, 0
    while place + 3 <= len(section):
        tag, size = struct.unpack_from("<BH", section, place)
        fields[tag] = section[place + 3 : (place := place + 3 + size)]

    def date(tag: int) -> str:
        return "{:04}-{}-{}".format(*struct.unpack_from("<HBB", fields.get(tag, b"") + bytes(4)))

    age, unit = struct.unpack_from("<HB", fields.get(4, b"") + bytes(3))
    stated = f"{age} {'ymwdh'[unit - 1]}" if age and 1 <= unit <= 5 else ""
    sex = {b"\1": "male", b"\2": "female"}.get(fields.get(8, b"")[:1])
    return patient_facts(patient_age(stated, date(5), date(25)), sex, _text(fields.get(2, b"")))


def _reading(sections: dict[int, bytes]) -> dict[str, object]:
    values: dict[str, object] = {}
    if len(own := sections.get(_MEASUREMENTS, b"")) >= 22 and own[0]:
        words = struct.unpack_from("<2x2H5H3h", own)
        rr, _, p, _, q, s, t, *axes = (w if w < _UNDEFINED else np.nan for w in words)
        values = {"rr_ms": rr, "pr_ms": q - p if p else 0, "qrs_ms": s - q, "qt_ms": t - q}
        values |= zip(("p_axis_deg", "qrs_axis_deg", "t_axis_deg"), axes, strict=True)
    own, place, statements = sections.get(_STATEMENTS, b""), 9, []
    while place + 3 < len(own):
        (size,) = struct.unpack_from("<H", own, place + 1)
        statements.append(_text(own[place + 3 : (place := place + 3 + size)]))
    return own_reading(values, statements)


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("latin-1")
