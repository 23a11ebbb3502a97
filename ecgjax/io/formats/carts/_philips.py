"""Philips' XML (SierraECG and PhilipsECG), decompressed by the sierraecg package."""

import base64
import io
from collections.abc import Callable
from xml.etree.ElementTree import Element, tostring

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax._leads import STANDARD_LEADS
from ecgjax.io._demographics import patient_age, patient_fields
from ecgjax.io._limits import check_shape
from ecgjax.io._signals import Channel, Stored
from ecgjax.io.formats.carts._common import device_results, without_calibration
from ecgjax.io.formats.carts._xml import number, text

_WAVES, _SIGNAL = ".//parsedwaveforms", "dataacquisition/signalcharacteristics"
_ENCODINGS: dict[str, Callable[[str], bytes]] = {
    "base64": base64.b64decode,
    "hex": bytes.fromhex,
    "plain": lambda numbers: np.array(numbers.replace(",", " ").split(), "<i2").tobytes(),
}
_MEASUREMENTS = {  # as version 1.04 names them, and 1.03
    "heart_rate_bpm": ["heartrate"], "rr_ms": ["rrint"], "pr_ms": ["print", "meanprint"],
    "qrs_ms": ["qrsdur", "meanqrsdur"], "qt_ms": ["qtint", "meanqtint"],
    "qtc_ms": ["qtcb", "meanqtc"], "p_axis_deg": ["pfrontaxis"],
    "qrs_axis_deg": ["qrsfrontaxis"], "t_axis_deg": ["tfrontaxis"],
}  # fmt: skip


def read_philips(root: Element) -> Stored:
    if not (content := text(root, _WAVES)):
        raise EcgjaxError("has no waveform; export it with its waveforms")
    if (encoding := text(root, f"{_WAVES}/@dataencoding").lower() or "base64") not in _ENCODINGS:
        raise EcgjaxError(f"its waveform is encoded as '{encoding[:20]}'; export it as Base64")
    fs = number(root, f"{_SIGNAL}/samplingrate")
    length = round(number(root, f"{_WAVES}/@durationperchannel") * fs / 1000)
    paths = f"{_WAVES}/@resolution", f"{_SIGNAL}/resolution", f"{_SIGNAL}/signalresolution"
    microvolts = number(root, next((p for p in paths if text(root, p)), paths[-1]))
    method = text(root, f"{_WAVES}/@compressmethod") or text(root, f"{_WAVES}/@compression")
    is_raw = method in ("", "Uncompressed") or text(root, f"{_WAVES}/@compressflag") == "False"
    data = _ENCODINGS[encoding](content)
    if is_raw or encoding == "plain":  # whose converters leave the compression's name in place
        count = int(number(root, f"{_WAVES}/@numberofleads", 12))
        names = (text(root, f"{_WAVES}/@leadlabels").split() or list(STANDARD_LEADS))[:count]
        table = np.frombuffer(data, "<i2", len(names) * length).reshape(len(names), -1).T
    else:
        for waves in root.findall(_WAVES):  # sierraecg takes only Base64
            waves.text, waves.attrib["dataencoding"] = base64.b64encode(data).decode(), "Base64"
        _check_chunks(data, length, number(root, f"{_SIGNAL}/numberchannelsallocated", 0))
        leads = require("sierraecg", "formats").read_file(io.BytesIO(tostring(root))).leads
        names, table = [lead.label for lead in leads], np.column_stack([o.samples for o in leads])
        if abs(len(table) - length) > 1:
            raise ValueError("its leads have another length than it states")
    channels = [Channel(name, "uV", microvolts) for name in names]
    table, warnings = without_calibration(table, fs, padding_too=True)
    return Stored.of_table(channels, table, fs, facts=_facts(root), warnings=warnings)


def _check_chunks(data: bytes, length: int, channels: float) -> None:
    """Check the chunks first: sierraecg hangs on a negative size, and trusts the channel count."""
    offset = count = 0
    while offset < len(data):
        size = int.from_bytes(data[offset : offset + 4], "little")
        if (offset := offset + 8 + size) > len(data):
            raise ValueError("a lead ends early")
        check_shape(length, max(count := count + 1, int(channels)))


def _facts(root: Element) -> dict[str, object]:
    def fact(path: str) -> str:
        return text(root, f"patient/generalpatientdata/{path}")

    units = ("years", "months", "weeks", "days", "hours")
    stated = next((f"{count} {unit}" for unit in units if (count := fact(f"age/{unit}"))), "")
    age = patient_age(stated, fact("age/dateofbirth"), text(root, "dataacquisition/@date"))
    values = {
        name: "".join(text(root, f"interpretations//{tag}") for tag in tags)
        for name, tags in _MEASUREMENTS.items()
    }
    statements = root.findall("interpretations/interpretation[1]/statement/leftstatement")
    person = patient_fields(age, fact("sex"), fact("patientid"))
    return person | device_results(values, (node.text for node in statements))
