"""Stratified splits and folds that keep each patient on one side."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # which imports `sparse` on first use

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Split
from ecgjax.data._classes import Classes
from ecgjax.data._index import Entry

UNLISTED = "is in none of the card's parts; split.given=false would take it"
PARTS = ("train", "validation", "test")
_PART_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "val", "valid", "validate", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}


class TooFewToSplit(EcgjaxError):
    """The data may be sound, as a sample or a test set is, but is too small to train on."""


def patients_of(entries: Sequence[Any]) -> np.ndarray:
    """A patient number per record. Records with the same patient id or signal share one."""
    first: dict[tuple[str, str], int] = {}
    links = [
        (index, first.setdefault((kind, value), index))
        for index, entry in enumerate(entries)
        for kind, value in (("patient", entry.patient), ("signal", entry.fingerprint))
        if value
    ]
    edges = np.ones(len(links)), tuple(zip(*links, strict=True))
    graph = scipy.sparse.coo_array(edges, (len(entries),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def split_records(
    entries: Sequence[Entry],
    targets: Mapping[str, int],
    rule: Split,
    given: Mapping[str, str] | None = None,
    spread: Mapping[str, Classes] | None = None,
) -> tuple[dict[str, list[str]], list[str]]:
    """The ids of each split, and a note for every fallback that was taken.

    Args:
        targets: the class that each record is stratified by.
        given: each record's split in a table. A patient who is in several stays in the last (in
            the order of `PARTS`), and that patient's other records are left out.
        spread: each record's classes, if the test split should cover as many as possible.
    """
    patient_of = dict(zip((entry.id for entry in entries), patients_of(entries), strict=True))
    records = defaultdict(list)
    for name, patient in patient_of.items():
        records[patient].append(name)
    stratum = {
        patient: Counter(targets[name] for name in names).most_common(1)[0][0]
        for patient, names in records.items()
    }
    named = {n: _part_named(n, text) for n, text in (given or {}).items() if n in patient_of}
    if rule.folds:  # the folds replace a given validation split
        named = {name: part if part == "test" else "train" for name, part in named.items()}
    fixed = {patient_of[n]: named[n] for n in sorted(named, key=lambda n: PARTS.index(named[n]))}

    # By class, and shuffled within each: evenly spaced picks from this order are stratified,
    # even for classes too rare for scikit-learn's splitters. A hash is stable across versions.
    def sort_key(patient: int) -> tuple[int, bytes]:
        text = f"{rule.seed}|{records[patient][0]}"
        return stratum[patient], hashlib.sha256(text.encode(errors="replace")).digest()

    order = sorted(records, key=sort_key)
    free = [patient for patient in order if patient not in fixed]
    first = [name for name, patient in patient_of.items() if patient not in fixed]
    if rule.test_folds:
        return _test_fold(patient_of, order, named, stratum, rule), []
    notes = []
    if rule.test_first and len(first) >= 2 * rule.test_first:
        test = {patient_of[name] for name in first[: rule.test_first]}
    else:
        test = _pick(free, stratum, rule.test * len(free))
        if spread and test:
            test = _cover(test, {p: {c for n in records[p] for c in spread[n]} for p in free})
        if rule.test_first and free:
            notes.append(
                f"split.test_first = {rule.test_first} needs at least {2 * rule.test_first} "
                f"records and there are {len(first)}, so the test part is a stratified "
                f"{rule.test:.0%} of the patients instead (split.test)"
            )
    test |= {patient for patient, part in fixed.items() if part == "test"}

    if len(order) == 1 < len(entries):
        raise _one_patient_error(entries)
    rest = [patient for patient in order if patient not in test]
    validation = _validation(rest, len(order), fixed, stratum, rule)
    parts: dict[str, list[str]] = {part: [] for part in PARTS}
    for name, patient in patient_of.items():
        part = "test" if patient in test else "validation" if patient in validation else "train"
        if named.get(name, fixed.get(patient)) == fixed.get(patient):
            parts[part].append(name)
    return parts, notes


def _test_fold(
    patient_of: Mapping[str, int],
    order: Sequence[int],
    named: Mapping[str, str],
    stratum: Mapping[int, int],
    rule: Split,
) -> dict[str, list[str]]:
    """One fold of a cross-validation. The test patients of `split.column` are `external` to all."""
    external = {patient_of[name] for name, part in named.items() if part == "test"}
    order = [patient for patient in order if patient not in external]
    if len(order) < 2 * rule.test_folds:
        raise TooFewToSplit(
            f"{len(order)} labelled patients are too few for {rule.test_folds} folds"
        )
    test = set(order[rule.test_fold :: rule.test_folds])
    rest = [patient for patient in order if patient not in test]
    validation = _validation(rest, len(rest), {}, stratum, rule)
    groups = {"train": set(rest) - validation, "validation": validation, "test": test}
    parts = {
        part: [n for n, p in patient_of.items() if p in group] for part, group in groups.items()
    }
    return parts | {"external": [name for name, part in named.items() if part == "test"]}


def _one_patient_error(entries: Sequence[Entry]) -> EcgjaxError:
    first = entries[0]
    if first.patient and any(entry.fingerprint != first.fingerprint for entry in entries):
        return EcgjaxError(
            f"all {len(entries)} records state the patient '{first.patient}', so none can be held "
            "out; name the true patients in a column 'patient' of the label table"
        )
    shared = [text for text in first.warnings if all(text in entry.warnings for entry in entries)]
    return EcgjaxError(
        f"all {len(entries)} records are copies of one signal, so none can be held out; add others"
        + "".join(f". All files state the same: {text}" for text in shared if "patient id" in text)
    )


def _part_named(record: str, text: str) -> str:
    if text.lower() not in _PART_NAMES:
        raise EcgjaxError(
            f"the table's split for {record} is '{text}'; write train, validation or test, or "
            "set split.given=false"
        )
    return _PART_NAMES[text.lower()]


def _validation(
    rest: Sequence[int],
    patients: int,
    fixed: Mapping[int, str],
    stratum: Mapping[int, int],
    rule: Split,
) -> set[int]:
    if len(rest) < max(rule.folds, 2):
        goal = f"{rule.folds} folds; add records or set split.folds=0"
        raise TooFewToSplit(
            f"{patients} labelled patients leave {len(rest)} beside the test part, too few for "
            + (goal if rule.folds else "training and validation; add records")
        )
    if rule.folds:
        return set(rest[rule.fold :: rule.folds])
    named = {patient for patient, part in fixed.items() if part == "validation"}
    if not named:
        return _pick(rest, stratum, rule.validation * (len(rest) if fixed else patients))
    if len(named) == len(rest):
        raise EcgjaxError("the table's split leaves no patient to train on; mark some as train")
    free = [patient for patient in rest if patient not in fixed]
    return named | _pick(free, stratum, rule.validation * (patients - len(fixed)))


def _cover(test: set[int], classes: Mapping[int, set[int]]) -> set[int]:
    """Add a patient for each class that `test` lacks, but never a class's last one outside it."""
    test = set(test)
    outside = Counter(c for patient, has in classes.items() if patient not in test for c in has)
    covered = {c for patient in test for c in classes[patient]}
    for patient, has in classes.items():
        if has - covered and all(outside[c] > 1 for c in has):
            test.add(patient)
            covered |= has
            outside.subtract(has)
    return test


def _pick(order: Sequence[int], stratum: Mapping[int, int], wanted: float) -> set[int]:
    """About `wanted` evenly spaced patients. A class's last patient is not picked, if possible."""
    count = min(max(round(wanted), 1), len(order) - 1) if wanted else 0
    spaced = [order[(2 * index + 1) * len(order) // (2 * count)] for index in range(count)]
    left = Counter(stratum[patient] for patient in order)
    picked = set()
    for patient in spaced:
        if left[stratum[patient]] > 1:
            left[stratum[patient]] -= 1
            picked.add(patient)
    return picked or set(spaced[:1])
