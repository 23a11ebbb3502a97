"""GE MUSE's XML export: the rhythm strips, not the median beats."""

import base64
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._leads import canonical_lead
from ecgjax.io._demographics import patient_age, patient_fields
from ecgjax.io._limits import check_shape
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import device_results
from ecgjax.io.formats.carts._xml import number, text

_MEASUREMENTS = {
    "heart_rate_bpm": "VentricularRate", "pr_ms": "PRInterval", "qrs_ms": "QRSDuration",
    "qt_ms": "QTInterval", "qtc_ms": "QTCorrected",
    "p_axis_deg": "PAxis", "qrs_axis_deg": "RAxis", "t_axis_deg": "TAxis",
}  # fmt: skip


def read_muse(root: Element) -> Stored:
    strips = [w for w in root.iter("Waveform") if text(w, "WaveformType").lower() == "rhythm"]
    if not strips or not (leads := strips[0].findall("LeadData")):
        raise EcgjaxError("has no rhythm waveform; export it from MUSE with its waveforms")
    check_shape(0, len(leads))
    channels = [
        Channel(
            canonical_lead(text(lead, "LeadID")) or None,
            text(lead, "LeadAmplitudeUnits") or None,
            number(lead, "LeadAmplitudeUnitsPerBit"),
        )
        for lead in leads
    ]
    data = [base64.b64decode(text(lead, "WaveFormData")) for lead in leads]
    counts = [_counts(*pair) for pair in zip(leads, data, strict=True)]
    starts = {number(lead, "LeadTimeOffset", 0) for lead in leads}
    if len(starts) > 1 or len(set(map(len, counts))) > 1:
        raise EcgjaxError("its leads were not recorded at the same time; export full strips")

    table = np.column_stack(counts)
    fs = number(strips[0], "SampleBase") * 10 ** number(strips[0], "SampleExponent", 0)
    stored = Stored.of_table(channels, table, fs, facts=_patient(root) | _cart_results(root))
    checks = {
        "samples do not match the file's checksum in": [
            number(lead, "LeadDataCRC32", 0) not in (0, zlib.crc32(encoded))
            for lead, encoded in zip(leads, data, strict=True)
        ],
        "the device reported a loose electrode in": [
            text(lead, "LeadOff") == "TRUE" for lead in leads
        ],
        "a stated baseline or offset is ignored in": [
            any(number(lead, tag, 0) for tag in ("FirstSampleBaseline", "LeadOffsetFirstSample"))
            for lead in leads
        ],
    }
    for warning, hits in checks.items():
        if names := [str(c.name) for c, hit in zip(channels, hits, strict=True) if hit]:
            stored.warnings.append(f"{warning} {some(names)}")
    return stored


def _counts(lead: Element, data: bytes) -> np.ndarray:
    size = number(lead, "LeadSampleSize", 2)
    counts = np.frombuffer(data, f"<i{size:g}")
    if len(counts) != number(lead, "LeadSampleCountTotal", len(counts)):
        raise ValueError(f"lead {text(lead, 'LeadID')} has another length than it states")
    return counts


def _patient(root: Element) -> dict[str, object]:
    def fact(tag: str) -> str:
        return text(root, f"PatientDemographics/{tag}")

    recorded = text(root, "TestDemographics/AcquisitionDate")
    age = patient_age(f"{fact('PatientAge')} {fact('AgeUnits')}", fact("DateofBirth"), recorded)
    return patient_fields(age, fact("Gender"), fact("PatientID"))


def _cart_results(root: Element) -> dict[str, object]:
    """The cart's measurements and statements. ENDSLINE flags a statement's last piece."""
    lines = "".join(
        f"{text(piece, 'StmtText')} "
        + "\n" * any(flag.text == "ENDSLINE" for flag in piece.iter("StmtFlag"))
        for piece in root.findall("Diagnosis/DiagnosisStatement")
    )
    values = {k: text(root, f"RestingECGMeasurements/{tag}") for k, tag in _MEASUREMENTS.items()}
    return device_results(values, lines.split("\n"))
