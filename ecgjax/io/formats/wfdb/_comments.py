"""Parsing the patient's details and the diagnoses in a WFDB header's comments."""

import itertools
import re
from typing import Any

from ecgjax.io._record import SIMULATOR
from ecgjax.io.formats.wfdb._header import Header

_UNKNOWN = ("", "unknown", "nan", "none", "n/a", "na")
_LUDB_LEADS = ["i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6"]


def comment_metadata(header: Header) -> dict[str, Any]:
    """The header comments' age, sex, labels, patient and source, as `Record` keyword arguments."""
    patient = header.comment("(?:patient|subject)(?:[ _]?id)?") or ""
    age, sex = header.comment("age"), header.comment("sex|gender")
    # MIT-BIH's first comment starts with the age and sex: "69 M 1085 1629 x1".
    bare = re.match(r"(-?\d+|\?) ([MF])( |$)", header.comments[0]) if header.comments else None
    if bare and age is None and sex is None:
        age, sex = bare[1], bare[2]
    labels = [label.strip() for label in re.split("[,;]", header.comment("dx") or "")]
    labels += _ludb_diagnoses(header) if is_ludb(header) else []
    return {
        "age": age,
        "sex": sex,
        "labels": list(dict.fromkeys(label for label in labels if label.lower() not in _UNKNOWN)),
        "patient": None if patient.lower() in _UNKNOWN else patient,
        "simulated": header.comment("source") == SIMULATOR,
    }


def is_ludb(header: Header) -> bool:
    return "<diagnoses>:" in header.comments and [c.name for c in header.channels] == _LUDB_LEADS


def _ludb_diagnoses(header: Header) -> list[str]:
    """LUDB's diagnoses, one per line. A wall or a type after a colon is dropped."""
    _, *lines = itertools.dropwhile("<diagnoses>:".__ne__, header.comments)
    plain = (line.rstrip(".").removeprefix("Rhythm: ") for line in lines)
    return [re.split("[:,]", line)[0] for line in plain if not line.startswith("Electric axis")]
