"""GE MUSE's XML export: the rhythm strips, not the median beats."""

import base64
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._extras import require
from ecgjax._files import read_text
from ecgjax._leads import canonical_lead
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_age, patient_id
from ecgjax.io._limits import check_memory, check_shape
from ecgjax.io._signals import Channel, Stored

ROOT = "RestingECG"


def read_muse(path: Path, hints: Hints) -> Stored:
    root = _parse(path)
    strips = [w for w in root.iter("Waveform") if _text(w, "WaveformType").lower() == "rhythm"]
    if not strips or not (leads := strips[0].findall("LeadData")):
        raise EcgjaxError("has no rhythm waveform; export it from MUSE with its waveforms")
    check_shape(0, len(leads))
    channels = [
        Channel(
            canonical_lead(_text(lead, "LeadID")) or None,
            _text(lead, "LeadAmplitudeUnits") or None,
            _number(lead, "LeadAmplitudeUnitsPerBit"),
        )
        for lead in leads
    ]
    data = [base64.b64decode(_text(lead, "WaveFormData")) for lead in leads]
    counts = [_counts(*pair) for pair in zip(leads, data, strict=True)]
    starts = {_number(lead, "LeadTimeOffset", 0) for lead in leads}
    if len(starts) > 1 or len(set(map(len, counts))) > 1:
        raise EcgjaxError("its leads were not recorded at the same time; export full strips")

    table = np.column_stack(counts)
    fs = _number(strips[0], "SampleBase") * 10 ** _number(strips[0], "SampleExponent", 0)
    stored = Stored(
        channels, len(table), lambda rows, kept: table[rows, kept], fs, person=_person(root)
    )
    doubts = {
        "samples do not match the file's checksum in": [
            _number(lead, "LeadDataCRC32", 0) not in (0, zlib.crc32(own))
            for lead, own in zip(leads, data, strict=True)
        ],
        "the device reported a loose electrode in": [
            _text(lead, "LeadOff") == "TRUE" for lead in leads
        ],
        "a stated baseline or offset is ignored in": [
            any(_number(lead, tag, 0) for tag in ("FirstSampleBaseline", "LeadOffsetFirstSample"))
            for lead in leads
        ],
    }
    for doubt, found in doubts.items():
        if names := [str(c.name) for c, hit in zip(channels, found, strict=True) if hit]:
            stored.warnings.append(f"{doubt} {some(names)}")
    return stored


def _parse(path: Path) -> Element:
    """The text is decoded first: an editor may have saved it in another encoding than it names."""
    defused = require("defusedxml.ElementTree", "formats")
    check_memory(50 * path.stat().st_size)
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path, legacy=True))
    try:
        root = defused.fromstring(text)
    except require("defusedxml", "formats").DefusedXmlException:
        raise EcgjaxError(
            "declares XML entities, which are never expanded; export it again"
        ) from None
    if root.tag != ROOT:
        raise EcgjaxError(
            f"is XML of another kind than GE MUSE's {ROOT}; export it as DICOM or CSV"
        )
    return root


def _counts(lead: Element, data: bytes) -> np.ndarray:
    size = _number(lead, "LeadSampleSize", 2)
    counts = np.frombuffer(data, f"<i{size:g}")
    if len(counts) != _number(lead, "LeadSampleCountTotal", len(counts)):
        raise ValueError(f"lead {_text(lead, 'LeadID')} has another length than it states")
    return counts


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(element: Element, tag: str, default: float | None = None) -> float:
    if not (text := _text(element, tag)):
        if default is None:
            raise ValueError(f"it has no {tag}")
        return default
    return float(text.replace(",", "."))  # as MUSE writes on a European system


def _person(root: Element) -> dict[str, object]:
    def fact(tag: str) -> str:
        return _text(root, f"PatientDemographics/{tag}")

    recorded = _text(root, "TestDemographics/AcquisitionDate")
    age = patient_age(f"{fact('PatientAge')} {fact('AgeUnits')}", fact("DateofBirth"), recorded)
    return {"age": age, "sex": fact("Gender"), "patient": patient_id(fact("PatientID"))}
