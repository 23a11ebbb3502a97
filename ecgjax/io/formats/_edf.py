"""EDF, EDF+ and their 24-bit form BDF, through edfio."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._extras import require
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import DEVICE_NAME, age_between, patient_id
from ecgjax.io._limits import check_memory, check_shape, check_unpacked
from ecgjax.io._signals import Channel, Stored, ecg_channels
from ecgjax.io.formats._sample_table import insert_gaps
from ecgjax.io.text._column_titles import parse_title


def read_edf(path: Path, hints: Hints) -> Stored:
    edf, announced = _open(path)
    blocks = min(edf.num_data_records, announced or edf.num_data_records)
    channels = [_channel(signal) for signal in edf.signals]
    rates = [signal.sampling_frequency for signal in edf.signals]
    fs = max((rates[index] for index in ecg_channels(channels)), default=max(rates, default=0))
    kept = [index for index, rate in enumerate(rates) if rate == fs]
    signals = [edf.signals[index] for index in kept]
    if not fs > 0:
        raise EcgjaxError("has no signal with a sampling rate; export it again")

    def values(rows: slice, columns: list[int]) -> np.ndarray:
        seconds = rows.start / fs, min(rows.stop / fs, edf.duration)
        return np.column_stack([signals[index].get_digital_slice(*seconds) for index in columns])

    size = signals[0].samples_per_data_record
    stored = Stored(
        [channels[index] for index in kept], blocks * size, values, fs, facts=_patient(edf)
    )
    if DEVICE_NAME.match(code := edf.local_patient_identification.partition(" ")[0]):
        stored.warnings.append(f"the patient id '{code}' names a device, and is ignored")
    if others := [signal.label for signal in edf.signals if signal.sampling_frequency != fs]:
        stored.warnings.append(f"left out channels at other sampling rates: {some(others)}")
    if announced not in (0, edf.num_data_records):
        stored.warnings.append(
            f"its length is not the header's: it holds {edf.num_data_records} blocks of samples, "
            f"the header says {announced}, and {blocks} are read"
        )
    if edf.reserved.endswith("+D") and blocks:
        onsets = _onsets(path, blocks)
        starts = np.rint((onsets - onsets[0]) * fs)
        if not (np.diff(starts) >= size - 1).all():
            raise EcgjaxError("its blocks overlap in time; export it again")
        starts = np.maximum.accumulate(starts - size * np.arange(blocks)) + size * np.arange(blocks)
        if starts[-1] > (blocks - 1) * size:
            check_unpacked(2 * int(starts[-1]) * len(signals), path.stat().st_size)
            insert_gaps(stored, starts.astype(int), size)
    return stored


def _onsets(path: Path, blocks: int) -> np.ndarray:
    """The onset of each EDF+D data record, in seconds. edfio only tells whether there are gaps."""
    with path.open("rb") as file:
        start = file.read(256)
        count, width = int(start[252:]), 3 if start.startswith(b"\xff") else 2
        fields = file.read(256 * count)
    sizes = [width * int(fields[216 * count + 8 * index :][:8]) for index in range(count)]
    marks = [i for i in range(count) if b"DF Annotations" in fields[16 * i :][:16]]
    if not marks:
        raise ValueError("it has pauses, and no channel of times")
    data = np.memmap(path, np.uint8, "r", 256 * (count + 1), (blocks, sum(sizes)))
    texts = data[:, sum(sizes[: marks[0]]) :][:, : min(sizes[marks[0]], 40)]
    return np.array([float(re.split(rb"[\x14\x15]", text.tobytes())[0]) for text in texts])


def _open(path: Path) -> tuple[Any, int]:
    """Open the file, and return the header's number of data records too: 0 if still recording."""
    edfio = require("edfio", "formats")
    with path.open("rb") as file:
        header = file.read(256)
    announced, signals = int(header[236:244]), int(header[252:])
    check_shape(0, signals)
    if header.startswith(b"\xff"):
        check_memory(8 * path.stat().st_size)
        edf = edfio.read_bdf(path, header_encoding="latin-1")
    else:
        edf = edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")
    return edf, max(announced, 0)


def _channel(signal: Any) -> Channel:
    counts = signal.digital_max - signal.digital_min
    gain = (signal.physical_max - signal.physical_min) / counts if counts else np.nan
    name, units = parse_title(signal.label)
    # Headers should be ASCII, and µ comes in any encoding.
    stated = signal.physical_dimension.strip()
    stated = "uV" if stated[:-1] in ("Âµ", "Î¼", "¦Ì", "\x83Ê") and stated[-1] in "Vv" else stated
    return Channel(name, stated or units, gain, signal.physical_min - gain * signal.digital_min)


def _patient(edf: Any) -> dict[str, Any]:
    """The patient's id, sex and age. Only EDF+ structures the patient field, not plain EDF."""
    fields = edf.local_patient_identification.split()
    if len(fields) < 4 or fields[1] not in ("M", "F", "X"):
        return {}
    person: dict[str, Any] = {"patient": patient_id(fields[0]), "sex": fields[1]}
    with suppress(ValueError):  # such as an anonymized date
        person["age"] = age_between(fields[2], edf.recording.startdate)
    return person
