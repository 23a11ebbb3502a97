"""EDF, EDF+ and their 24-bit form BDF, through edfio."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._extras import require
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import age_between, patient_id
from ecgjax.io._limits import check_memory, check_shape
from ecgjax.io._signals import Channel, Stored, ecg_channels
from ecgjax.io.text._column_titles import parse_title


def read_edf(path: Path, hints: Hints) -> Stored:
    edf = _open(path)
    channels = [_channel(signal) for signal in edf.signals]
    rates = [signal.sampling_frequency for signal in edf.signals]
    fs = max((rates[index] for index in ecg_channels(channels)), default=max(rates, default=0))
    kept = [index for index, rate in enumerate(rates) if rate == fs]
    signals = [edf.signals[index] for index in kept]
    if not fs > 0:
        raise EcgjaxError("has no signal with a rate; export it again")

    def values(rows: slice, columns: list[int]) -> np.ndarray:
        seconds = rows.start / fs, min(rows.stop / fs, edf.duration)
        return np.column_stack([signals[index].get_digital_slice(*seconds) for index in columns])

    length = edf.num_data_records * signals[0].samples_per_data_record
    stored = Stored([channels[index] for index in kept], length, values, fs, person=_person(edf))
    if others := [signal.label for signal in edf.signals if signal.sampling_frequency != fs]:
        stored.warnings.append(f"left out channels at other rates: {some(others)}")
    return stored


def _open(path: Path) -> Any:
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
    if announced not in (-1, edf.num_data_records):  # -1 is written while a device records
        raise EcgjaxError(
            f"holds {edf.num_data_records} blocks of samples, and its header says {announced}; "
            "copy it again"
        )
    if edf.reserved.endswith("+D") and not edf.is_continuous:
        raise EcgjaxError("was recorded with pauses (EDF+D); export each stretch by itself")
    return edf


def _channel(signal: Any) -> Channel:
    counts = signal.digital_max - signal.digital_min
    gain = (signal.physical_max - signal.physical_min) / counts if counts else np.nan
    name, units = parse_title(signal.label)
    # Headers should be ASCII, and µ comes in any encoding.
    stated = signal.physical_dimension.strip()
    stated = "uV" if stated[:-1] in ("Âµ", "Î¼", "¦Ì", "\x83Ê") and stated[-1] in "Vv" else stated
    return Channel(name, stated or units, gain, signal.physical_min - gain * signal.digital_min)


def _person(edf: Any) -> dict[str, Any]:
    """EDF+ gives the patient's field a form, and plain EDF does not."""
    fields = edf.local_patient_identification.split()
    if len(fields) < 4 or fields[1] not in ("M", "F", "X"):
        return {}
    person: dict[str, Any] = {"patient": patient_id(fields[0]), "sex": fields[1]}
    with suppress(ValueError):  # as for a date that was removed
        person["age"] = age_between(fields[2], edf.recording.startdate)
    return person
