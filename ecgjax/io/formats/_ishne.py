"""ISHNE's format for Holter recordings."""

import struct
from pathlib import Path

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import age_between, patient_fields
from ecgjax.io._signals import Channel, Stored

_HEADER = 522
_LEADS = dict(enumerate(("X", "Y", "Z", *STANDARD_LEADS, "ES", "AS", "AI"), 2))
_LEAD_FAULT = -(2**15)


def read_ishne(path: Path, hints: Hints) -> Stored:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    announced, _, start = struct.unpack_from("<IiI", header, 14)
    count, *kinds = struct.unpack_from("<13h", header, 156)
    nanovolts = struct.unpack_from("<12h", header, 206)
    (fs,) = struct.unpack_from("<h", header, 272)
    if not header.startswith(b"ISHNE") or not 0 < count <= 12 or start < _HEADER:
        raise ValueError("its header is not ISHNE's")
    length = max(path.stat().st_size - start, 0) // (2 * count)
    words = np.memmap(path, "<i2", "r", start, (length, count)) if length else np.empty((0, count))

    def values(rows: slice, columns: list[int]) -> np.ndarray:
        counts = words[rows][:, columns]
        return np.where(counts == _LEAD_FAULT, np.nan, counts)

    channels = [
        Channel(
            _LEADS.get(kinds[i], f"ECG{i + 1}"),
            "nV" if nanovolts[i] > 0 else None,
            max(nanovolts[i], 1),
        )
        for i in range(count)
    ]
    stored = Stored(
        channels, length, values, fs if fs > 0 else None, facts=_patient(header), only_ecg=True
    )
    if announced not in (0, length, length * count):  # writers count one lead's samples, or all
        stored.warnings.append(
            f"its length is not the header's: it holds {length:,} samples a lead, and the header "
            f"says {announced:,}"
        )
    return stored


def _patient(header: bytes) -> dict[str, object]:
    name, sex, _, *dates = struct.unpack_from("<20s8h", header, 108)
    birth, recorded = ("{2}-{1}-{0}".format(*date) for date in (dates[:3], dates[3:]))
    subject = name.partition(b"\0")[0].decode("latin-1")
    return patient_fields(age_between(birth, recorded), {1: "male", 2: "female"}.get(sex), subject)
