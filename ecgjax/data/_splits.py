"""Stratified splits and folds that keep each patient on one side."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Split
from ecgjax.data._entries import Entry

PARTS = ("train", "validation", "test")


def patients_of(entries: Sequence[Entry]) -> np.ndarray:
    """A number per record. Records share one if they share a patient id or are copies."""
    first: dict[tuple[str, str], int] = {}
    links = [
        (index, first.setdefault((kind, value), index))
        for index, entry in enumerate(entries)
        for kind, value in (("patient", entry.patient), ("signal", entry.fingerprint))
        if value
    ]
    graph = coo_array((np.ones(len(links)), tuple(zip(*links, strict=True))), (len(entries),) * 2)
    return connected_components(graph, directed=False)[1]


def split_records(
    entries: Sequence[Entry], targets: Mapping[str, int], rule: Split
) -> tuple[dict[str, list[str]], list[str]]:
    """The ids of each part, and a note for every fallback that was taken."""
    patient_of = dict(zip((entry.id for entry in entries), patients_of(entries), strict=True))
    records = defaultdict(list)
    for name, patient in patient_of.items():
        records[patient].append(name)
    stratum = {
        patient: Counter(targets[name] for name in names).most_common(1)[0][0]
        for patient, names in records.items()
    }

    # By class, and shuffled within each: evenly spaced picks from this order are stratified,
    # even for classes too rare for scikit-learn's splitters. A hash is stable across versions.
    def place(patient: int) -> tuple[int, bytes]:
        text = f"{rule.seed}|{records[patient][0]}"
        return stratum[patient], hashlib.sha256(text.encode(errors="replace")).digest()

    order = sorted(records, key=place)
    notes = []
    if rule.test_first and len(entries) >= 2 * rule.test_first:
        test = {patient_of[entry.id] for entry in entries[: rule.test_first]}
    else:
        test = _pick(order, stratum, rule.test * len(order))
        if rule.test_first:
            notes.append(
                f"split.test_first = {rule.test_first} needs at least {2 * rule.test_first} "
                f"records and there are {len(entries)}, so the test part is a stratified "
                f"{rule.test:.0%} of the patients instead (split.test)"
            )

    rest = [patient for patient in order if patient not in test]
    if len(rest) < max(rule.folds, 2):
        goal = f"{rule.folds} folds; add records or set split.folds=0"
        raise EcgjaxError(
            f"{len(order)} labelled patients leave {len(rest)} beside the test part, too few for "
            + (goal if rule.folds else "training and validation; add records")
        )
    if rule.folds:
        validation = set(rest[rule.fold :: rule.folds])
    else:
        validation = _pick(rest, stratum, rule.validation * len(order))

    parts: dict[str, list[str]] = {part: [] for part in PARTS}
    for name, patient in patient_of.items():
        part = "test" if patient in test else "validation" if patient in validation else "train"
        parts[part].append(name)
    return parts, notes


def _pick(order: Sequence[int], stratum: Mapping[int, int], wanted: float) -> set[int]:
    """About `wanted` evenly spaced patients, sparing the last of a class where it can."""
    count = min(max(round(wanted), 1), len(order) - 1) if wanted else 0
    spaced = [order[(2 * index + 1) * len(order) // (2 * count)] for index in range(count)]
    left = Counter(stratum[patient] for patient in order)
    picked = set()
    for patient in spaced:
        if left[stratum[patient]] > 1:
            left[stratum[patient]] -= 1
            picked.add(patient)
    return picked or set(spaced[:1])
