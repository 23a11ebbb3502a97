"""Gives each label and each patient of a data set one spelling."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from ecgjax._errors import some
from ecgjax._spelling import patient_key, spelling_key
from ecgjax.config._card import Card
from ecgjax.io.labels._table import Row

_NO_LABEL = ("?", "??", "???", "unknown", "missing", "-1", "-1.0")


def respelt(rows: Mapping[str, Row], card: Card) -> tuple[dict[str, Row], list[str]]:
    """The rows in the card's spelling or else the first one, and warnings about what changed.

    A label such as `?` is dropped, unless the card lists it. Among other numbers, -1 is a label.
    """
    listed = [*(x for name, more in card.classes.items() for x in (name, *more)), *card.invalid]
    given = list(dict.fromkeys(label for row in rows.values() for label in row.labels or ()))
    spellings = {spelling_key(label): label for label in reversed(listed)}
    others = [label for label in given if spelling_key(label) not in _NO_LABEL]
    are_numbers = bool(others) and all(x.lstrip("-").isdecimal() and len(x) < 6 for x in others)
    dropped = {
        key for key in _NO_LABEL if key not in spellings and not (are_numbers and key[0] == "-")
    }

    @cache
    def labels(texts: tuple[str, ...]) -> tuple[str, ...]:
        kept = (
            text if text in listed else spellings.setdefault(key, " ".join(text.split()))
            for text in texts
            if (key := spelling_key(text)) and key not in dropped
        )
        return tuple(dict.fromkeys(kept))

    patients: dict[str, str] = {}
    merged: dict[str, None] = {}
    result = {}
    for name, row in rows.items():
        patient = row.patient and patients.setdefault(patient_key(row.patient), row.patient)
        if patient != row.patient:
            merged[f"{row.patient} = {patient}"] = None
        new = row.labels and labels(row.labels), labels(row.unknown), patient
        is_same = new == (row.labels, row.unknown, row.patient)
        result[name] = (
            row if is_same else replace(row, labels=new[0], unknown=new[1], patient=patient)
        )

    warnings = []
    if blanks := [label for label in given if spelling_key(label) in dropped]:
        warnings.append(f"{some(blanks)} is read as no label; for a class, list it in a card")
    if are_numbers and "-1" in given and "-1" not in listed:
        warnings.append("-1 is read as a label; for unknown, leave the cell empty")
    if merged:
        warnings.append(f"patient ids that are spelt alike are one patient: {some(list(merged))}")
    return result, warnings
