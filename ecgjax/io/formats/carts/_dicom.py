"""DICOM waveforms, through pydicom."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which imports `ndimage` on first use

from ecgjax._errors import EcgjaxError, some
from ecgjax._extras import require
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_age, patient_fields
from ecgjax.io._limits import check_memory, check_shape, check_unpacked, max_unpacked
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import LEAD_NUMBERS, device_results, without_calibration
from ecgjax.io.text._column_titles import is_ecg, parse_title

_CODES = {  # a code's meaning may be in any language
    f"{scheme}{number}": lead
    for scheme in ("5.6.3-9-", "2:")
    for number, lead in LEAD_NUMBERS.items()
}
_MEASUREMENTS = {
    "ventricular heart rate": "heart_rate_bpm", "heart rate": "heart_rate_bpm",
    "rr interval": "rr_ms", "pr interval": "pr_ms", "qrs duration": "qrs_ms",
    "qt interval": "qt_ms", "qtc interval": "qtc_ms",
    "p axis": "p_axis_deg", "qrs axis": "qrs_axis_deg", "t axis": "t_axis_deg",
}  # fmt: skip
_PADDED_S = 0.5  # no connected lead stays constant for this long


def read_dicom(path: Path, hints: Hints) -> Stored:
    dataset = _open(path)
    if not (groups := list(dataset.get("WaveformSequence") or ())):
        raise EcgjaxError("holds no waveform, perhaps a picture of one; export the samples")
    channels = [list(map(_channel, group.ChannelDefinitionSequence)) for group in groups]

    def merit(index: int) -> tuple[bool, bool, int]:
        group = groups[index]
        is_original = group.get("WaveformOriginality") != "DERIVED"
        return (
            any(is_ecg(c.name) for c in channels[index]),
            is_original,
            len(group.WaveformData),
        )

    best = max(range(len(groups)), key=merit)
    table = _counts(dataset, best, len(channels[best]))
    fs = float(groups[best].SamplingFrequency)
    table, warnings = without_calibration(table, fs)
    facts = _patient(dataset) | _cart_results(dataset)
    stored = Stored.of_table(channels[best], table, fs, facts=facts, warnings=warnings)
    if others := [
        str(group.get("MultiplexGroupLabel") or index + 1)
        for index, group in enumerate(groups)
        if index != best and merit(index)[1]
    ]:
        stored.warnings.append(f"left out other groups of waveforms: {some(others)}")
    return stored


def _open(path: Path) -> Any:
    pydicom, size = require("pydicom", "formats"), path.stat().st_size
    check_memory(8 * size)
    with path.open("rb") as file:
        pydicom.filereader.read_preamble(file, force=True)
        meta = pydicom.filereader.read_dataset(
            file, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            stream = zlib.decompressobj(-zlib.MAX_WBITS)
            check_unpacked(len(stream.decompress(file.read(), max_unpacked(size) + 1)), size)
    return pydicom.dcmread(path, force=True, stop_before_pixels=True)


def _channel(item: Any) -> Channel:
    source, unit = (
        (item.get(sequence) or [{}])[0]
        for sequence in ("ChannelSourceSequence", "ChannelSensitivityUnitsSequence")
    )
    names = [
        parse_title(str(text or "")).name
        for text in (source.get("CodeMeaning"), item.get("ChannelLabel"))
    ]
    name = _CODES.get(str(source.get("CodeValue"))) or next(
        filter(is_ecg, names), names[1] or names[0]
    )
    if (sensitivity := item.get("ChannelSensitivity")) is None:
        return Channel(name)
    gain = float(sensitivity) * float(item.get("ChannelSensitivityCorrectionFactor") or 1)
    units = str(unit.get("CodeValue") or "") or None
    return Channel(name, units, gain, float(item.get("ChannelBaseline") or 0))


def _counts(dataset: Any, index: int, channels: int) -> np.ndarray:
    group = dataset.WaveformSequence[index]
    check_shape(group.NumberOfWaveformSamples, channels)
    if group.WaveformSampleInterpretation in ("MB", "AB"):
        raise EcgjaxError("its samples are companded, as for sound; export them as linear")
    counts = require("pydicom.waveforms", "formats").multiplex_array(dataset, index, as_raw=True)
    if counts.shape[1] != channels or len(group.WaveformData) > counts.nbytes + 1:
        raise ValueError("its samples do not fit its channels")
    padding = np.frombuffer(group.get("WaveformPaddingValue") or b"", counts.dtype)[:1]
    if not dataset.original_encoding[1]:  # big-endian, which pydicom leaves as it is
        counts, padding = counts.byteswap(), padding.byteswap()
    if not len(padding) or not (missing := counts == padding[0]).any():
        return counts
    if (others := counts[~missing]).size and others.min() < padding[0] < others.max():
        # The signal passes through that value, so only a long run of it is padding.
        run = (min(max(round(_PADDED_S * float(group.SamplingFrequency)), 2), len(counts)), 1)
        missing = scipy.ndimage.grey_opening(missing, run, mode="constant")
    return np.where(missing, np.nan, counts)


def _cart_results(dataset: Any) -> dict[str, object]:
    notes, values = dataset.get("WaveformAnnotationSequence") or (), dict[str, object]()
    for note in notes:
        meaning = (note.get("ConceptNameCodeSequence") or [{}])[0].get("CodeMeaning")
        if name := _MEASUREMENTS.get(str(meaning).lower().removesuffix(" global")):
            values.setdefault(name, note.get("NumericValue"))
    return device_results(values, (note.get("UnformattedTextValue") for note in notes))


def _patient(dataset: Any) -> dict[str, object]:
    age = patient_age(*map(dataset.get, ("PatientAge", "PatientBirthDate", "StudyDate")))
    return patient_fields(age, dataset.get("PatientSex"), dataset.get("PatientID"))
