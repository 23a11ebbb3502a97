"""DICOM waveforms, through pydicom."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._extras import require
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_age, patient_id
from ecgjax.io._limits import check_memory, check_shape, check_unpacked, most_unpacked
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.text._column_titles import is_ecg, parse_title

# SCP-ECG and IEEE 11073 number the leads alike. A code's meaning may be in any language.
_NUMBERS = (1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8)
_CODES = {
    f"{scheme}{number}": lead
    for scheme in ("5.6.3-9-", "2:")
    for number, lead in zip(_NUMBERS, STANDARD_LEADS, strict=True)
}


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
    stored = Stored(channels[best], len(table), lambda rows, kept: table[rows, kept], fs)
    stored.person = _person(dataset)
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
            check_unpacked(len(stream.decompress(file.read(), most_unpacked(size) + 1)), size)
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
    if padding := group.get("WaveformPaddingValue"):
        missing = counts == np.frombuffer(padding, counts.dtype, 1)[0]
    if not dataset.original_encoding[1]:  # big-endian, which pydicom leaves as it is
        counts = counts.byteswap()
    return np.where(missing, np.nan, counts) if padding else counts


def _person(dataset: Any) -> dict[str, object]:
    age = patient_age(*map(dataset.get, ("PatientAge", "PatientBirthDate", "StudyDate")))
    return {
        "age": age,
        "sex": dataset.get("PatientSex"),
        "patient": patient_id(dataset.get("PatientID")),
    }
