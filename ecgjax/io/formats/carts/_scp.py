"""SCP-ECG (EN 1064). No maintained Python package reads it."""

import binascii
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_age, patient_fields
from ecgjax.io._limits import check_memory
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import LEAD_NUMBERS, device_results, side_by_side
from ecgjax.io.formats.carts._scp_huffman import Decoder, read_tables

_PATIENT, _TABLES, _LEADS, _BEATS, _REFERENCE, _RHYTHM, _MEASUREMENTS, _STATEMENTS = range(1, 9)
_HEAD = 16  # of each section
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
    facts = _patient(sections.get(_PATIENT, b"")) | _cart_results(sections)
    stored = Stored.of_table(channels, table, 1e6 / step_us, facts=facts, only_ecg=True)
    checksum, size = struct.unpack_from("<HI", data)
    if binascii.crc_hqx(data[2:size], 0xFFFF) != checksum:
        stored.warnings.append("it does not match its checksum")
    return stored


def _sections(data: bytes) -> dict[int, bytes]:
    """The content of each section that section 0 points to, by section number."""
    (size,), sections = struct.unpack_from("<I", data, 10), {}
    for number, length, start in struct.iter_unpack("<HII", data[6 + _HEAD : 6 + size]):
        if length > _HEAD and 0 < number <= _STATEMENTS and number not in sections:
            if not 0 < start <= len(data) - length + 1:
                raise ValueError(f"section {number} ends early")
            sections[number] = data[start - 1 + _HEAD : start - 1 + length]
    return sections


def _leads(section: bytes, lengths: Sequence[int], decode: Decoder) -> list[np.ndarray]:
    """Decode each lead to ADC counts. Samples may be stored as first or second differences."""
    order, offset, leads = section[4], 6 + 2 * len(lengths), []
    if order > 2 or min(lengths) < 2:
        raise ValueError("its leads have no known coding, or no samples")
    for size, length in zip(
        struct.unpack_from(f"<{len(lengths)}H", section, 6), lengths, strict=True
    ):
        values = decode(section[offset : (offset := offset + size)], length)
        if order == 2:
            values[1] -= values[0]
            values[1:] = values[1:].cumsum()
        leads.append(values.cumsum() if order else values)
    return leads


def _add_reference_beats(
    table: np.ndarray, first: int, sections: dict[int, bytes], decode: Decoder
) -> None:
    """Add back the reference beat, which the cart subtracted wherever that beat occurs."""
    length_ms, fiducial, count = struct.unpack_from("<HHH", sections[_BEATS])
    (nanovolts, step_us), rhythm = (
        struct.unpack_from("<HH", sections[n]) for n in (_REFERENCE, _RHYTHM)
    )
    if step_us != rhythm[1]:
        raise ValueError("its reference beat has another sampling rate")
    lengths = [length_ms * 1000 // step_us] * table.shape[1]
    beat = np.column_stack(_leads(sections[_REFERENCE], lengths, decode)) * nanovolts / rhythm[0]
    for index in range(count):
        kind, start, centre, end = struct.unpack_from("<HIII", sections[_BEATS], 6 + 14 * index)
        if kind == 0 and start:
            rows = np.arange(max(start, first), min(end + 1, first + len(table), start + len(beat)))
            in_beat = rows - centre + fiducial - 1
            inside = (in_beat >= 0) & (in_beat < len(beat))
            table[rows[inside] - first] += beat[in_beat[inside]]


def _patient(section: bytes) -> dict[str, object]:
    fields, offset = {}, 0
    while offset + 3 <= len(section):
        tag, size = struct.unpack_from("<BH", section, offset)
        fields[tag] = section[offset + 3 : (offset := offset + 3 + size)]

    def date(tag: int) -> str:
        return "{:04}-{}-{}".format(*struct.unpack_from("<HBB", fields.get(tag, b"") + bytes(4)))

    age, unit = struct.unpack_from("<HB", fields.get(4, b"") + bytes(3))
    stated = f"{age} {'ymwdh'[unit - 1]}" if age and 1 <= unit <= 5 else ""
    sex = {b"\1": "male", b"\2": "female"}.get(fields.get(8, b"")[:1])
    return patient_fields(patient_age(stated, date(5), date(25)), sex, _text(fields.get(2, b"")))


def _cart_results(sections: dict[int, bytes]) -> dict[str, object]:
    values: dict[str, object] = {}
    if len(section := sections.get(_MEASUREMENTS, b"")) >= 22 and section[0]:
        words = struct.unpack_from("<2x2H5H3h", section)
        rr, _, p, _, q, s, t, *axes = (w if w < _UNDEFINED else np.nan for w in words)
        values = {"rr_ms": rr, "pr_ms": q - p if p else 0, "qrs_ms": s - q, "qt_ms": t - q}
        values |= zip(("p_axis_deg", "qrs_axis_deg", "t_axis_deg"), axes, strict=True)
    section, offset, statements = sections.get(_STATEMENTS, b""), 9, []
    while offset + 3 < len(section):
        (size,) = struct.unpack_from("<H", section, offset + 1)
        statements.append(_text(section[offset + 3 : (offset := offset + 3 + size)]))
    return device_results(values, statements)


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("latin-1")
