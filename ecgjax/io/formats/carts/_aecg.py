"""HL7 annotated ECG (aECG), as drug trials submit it: the rhythm series, not derived beats."""

from datetime import datetime
from xml.etree.ElementTree import Element

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead, numbered_repeats
from ecgjax.io._demographics import patient_age, patient_fields
from ecgjax.io._record import millivolts_per
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import device_results, side_by_side, without_calibration
from ecgjax.io.formats.carts._xml import number, text
from ecgjax.io.text._column_titles import seconds_per

_MEASUREMENTS = {  # after "MDC_ECG_"
    "HEART_RATE": "heart_rate_bpm", "TIME_PD_RR": "rr_ms", "TIME_PD_PR": "pr_ms",
    "TIME_PD_QRS": "qrs_ms", "TIME_PD_QT": "qt_ms", "TIME_PD_QTC": "qtc_ms",
    "TIME_PD_QTCB": "qtc_bazett_ms", "TIME_PD_QTCF": "qtc_fridericia_ms",
    "ANGLE_P_FRONT": "p_axis_deg", "ANGLE_QRS_FRONT": "qrs_axis_deg", "ANGLE_T_FRONT": "t_axis_deg",
}  # fmt: skip
_AGE = "21612-7"  # LOINC's code


def read_aecg(root: Element) -> Stored:
    series = [
        s
        for s in root.findall("component/series")
        if text(s, "code/@code") != "REPRESENTATIVE_BEAT"
    ]
    leads: dict[str, tuple[float, np.ndarray]] = {}  # each lead's start in seconds, and its mV
    steps = set()
    for group in series[0].findall("component/sequenceSet") if series else ():
        parts = [(text(seq, "code/@code"), seq) for seq in group.findall("component/sequence")]
        clock = next((seq for code, seq in parts if code.startswith("TIME_")), None)
        if clock is None:
            raise ValueError("its leads have no times")
        steps.add(_seconds(clock, "value/increment"))
        parts = [(code, seq) for code, seq in parts if not code.startswith("TIME_")]
        names = [canonical_lead(code.removeprefix("MDC_ECG_LEAD_")) for code, _ in parts]
        for name, (_, seq) in zip(numbered_repeats(names), parts, strict=True):
            samples = _millivolts(seq)
            if name not in leads or len(samples) > len(leads[name][1]):  # a rhythm strip
                leads[name] = _start(clock), samples
    if not leads:
        raise EcgjaxError("has no rhythm waveform; export it with its waveforms")
    if len(steps) > 1 or not min(steps) > 0:
        raise EcgjaxError("its leads do not share one sampling rate; export it again")
    fs, first = round(1 / min(steps), 6), min(start for start, _ in leads.values())
    starts = [round((start - first) * fs) for start, _ in leads.values()]
    table = side_by_side([samples for _, samples in leads.values()], starts)
    table, warnings = without_calibration(table, fs)
    channels, facts = (
        [Channel(name, "mV") for name in leads],
        _patient(root) | _cart_results(series[0]),
    )
    stored = Stored.of_table(channels, table, fs, facts=facts, only_ecg=True, warnings=warnings)
    if series[1:]:
        stored.warnings.append(f"left out the series after the first: {len(series) - 1}")
    return stored


def _seconds(element: Element, path: str) -> float:
    if not (size := seconds_per(text(element, f"{path}/@unit") or "s")):
        raise ValueError(f"its {path} is not a time")
    return number(element, f"{path}/@value") * size


def _start(clock: Element) -> float:
    if text(clock, "code/@code") == "TIME_RELATIVE":
        return _seconds(clock, "value/head")
    whole, _, part = (
        text(clock, "value/head/@value").partition("+")[0].partition("-")[0].partition(".")
    )
    try:
        since = datetime.strptime(whole.ljust(14, "0"), "%Y%m%d%H%M%S") - datetime(2000, 1, 1)
    except ValueError:  # such as an anonymized date
        return 0.0
    return since.total_seconds() + float(f"0.{part}0")


def _millivolts(sequence: Element) -> np.ndarray:
    def quantity(path: str, default: float | None = None) -> float:
        value, unit = number(sequence, f"{path}/@value", default), text(sequence, f"{path}/@unit")
        if value and not millivolts_per(unit):
            raise EcgjaxError(f"its units, '{unit}', are not a voltage; export it again")
        return value * (millivolts_per(unit) or 0)

    digits = np.array(text(sequence, "value/digits").split(), float)
    return quantity("value/origin", 0) + quantity("value/scale") * digits


def _patient(root: Element) -> dict[str, object]:
    ages = (obs for obs in root.iter("relatedObservation") if text(obs, "code/@code") == _AGE)
    stated = next((f"{text(obs, 'value/@value')} {text(obs, 'value/@unit')}" for obs in ages), "")
    recorded = text(root, "effectiveTime/center/@value") or text(root, "effectiveTime/low/@value")
    sex = text(root, ".//trialSubject//administrativeGenderCode/@code")
    age = patient_age(stated, text(root, ".//trialSubject//birthTime/@value")[:8], recorded[:8])
    subject = text(root, ".//trialSubject/id/@extension")
    return patient_fields(age, None if sex == "UN" else sex, subject)


def _cart_results(series: Element) -> dict[str, object]:
    """The cart's statements, and each measurement's first record-level (not per-beat) value."""
    values: dict[str, object] = {}
    statements = []
    for note in series.findall(".//annotationSet/component/annotation"):
        code = text(note, "code/@code").upper().removeprefix("MDC_ECG_").removesuffix("_GL")
        if name := _MEASUREMENTS.get(code):
            value = text(note, "value/@value")
            in_seconds = text(note, "value/@unit") == "s" and value.replace(".", "", 1).isdecimal()
            values.setdefault(name, round(1000 * float(value), 3) if in_seconds else value)
        elif code == "RHY" or code.startswith("INTERPRETATION"):
            statements += [node.text or node.get("displayName") for node in note.findall("value")]
            statements += [node.text for node in note.findall("component/annotation/value")]
    if "qtc_bazett_ms" in values:
        values.setdefault("qtc_ms", values["qtc_bazett_ms"])
    return device_results(values, dict.fromkeys(statements))
