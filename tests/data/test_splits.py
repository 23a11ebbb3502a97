from collections import Counter

import numpy as np
import pytest

from ecgjax import EcgjaxError
from ecgjax.config._data_keys import Split
from ecgjax.data._classes import strata
from ecgjax.data._index import Entry
from ecgjax.data._splits import split_records


def cohort(classes, patients=None, signals=None):
    entries = [
        Entry(
            f"A{i}", 100, None, None, (), patients and f"p{patients[i]}",
            f"s{signals[i] if signals else i}", False, (),
        )
        for i in range(len(classes))
    ]  # fmt: skip
    return entries, {entry.id: target for entry, target in zip(entries, classes, strict=True)}


@pytest.mark.parametrize("seed", range(10))
def test_no_patient_or_copy_is_on_two_sides(seed):
    rng = np.random.default_rng(seed)
    entries, targets = cohort(*(rng.integers(high, size=120).tolist() for high in (5, 150, 400)))
    rule = Split(seed=seed, folds=seed % 2 * 3, test_first=seed % 3 * 10)
    parts, _ = split_records(entries, targets, rule)
    side = {name: part for part, names in parts.items() for name in names}
    assert sum(map(len, parts.values())) == len(side) == 120
    assert all(parts.values())
    for field in ("patient", "fingerprint"):
        pairs = {(getattr(entry, field), side[entry.id]) for entry in entries}
        assert len(pairs) == len({getattr(entry, field) for entry in entries})


def test_parts_are_stratified_and_follow_the_seed():
    entries, targets = cohort([0] * 300 + [1] * 80 + [2] * 20)
    parts, notes = split_records(entries, targets, Split(test=0.2, validation=0.1))
    assert Counter(targets[name] for name in parts["test"]) == {0: 60, 1: 16, 2: 4}
    assert Counter(targets[name] for name in parts["validation"]) == {0: 30, 1: 8, 2: 2}
    assert not notes
    assert split_records(entries, targets, Split(test=0.2, validation=0.1))[0] == parts
    assert split_records(entries, targets, Split(seed=1, test=0.2, validation=0.1))[0] != parts


def test_folds_share_a_test_part_and_validate_everyone_else_once():
    entries, targets = cohort([0] * 75 + [1] * 25)
    folds = [split_records(entries, targets, Split(test=0.2, folds=5, fold=k))[0] for k in range(5)]
    assert len({tuple(fold["test"]) for fold in folds}) == 1
    validated = [name for fold in folds for name in fold["validation"]]
    assert sorted(validated + folds[0]["test"]) == sorted(targets)
    for fold in folds:
        assert Counter(targets[name] for name in fold["validation"]) == {0: 12, 1: 4}


def test_the_first_records_are_the_test_part_or_the_fallback_is_stated():
    entries, targets = cohort([0, 1] * 20)
    parts, notes = split_records(entries, targets, Split(test_first=5))
    assert (parts["test"], notes) == (["A0", "A1", "A2", "A3", "A4"], [])
    parts, notes = split_records(entries, targets, Split(test_first=500, test=0.25))
    assert len(parts["test"]) == 10
    assert "test_first = 500" in notes[0]
    assert "25%" in notes[0]


@pytest.mark.parametrize("position", range(10))
def test_a_class_of_one_is_trained_on(position):
    entries, targets = cohort([0] * (5 + position) + [1] + [2] * (14 - position))
    parts, _ = split_records(entries, targets, Split(test=0.3, validation=0.3))
    assert f"A{5 + position}" in parts["train"]


@pytest.mark.parametrize(
    ("size", "rule", "message"),
    [(1, Split(), "add records"), (2, Split(), "add records"), (5, Split(folds=5), "5 folds")],
)
def test_too_few_patients(size, rule, message):
    with pytest.raises(EcgjaxError, match=message):
        split_records(*cohort([0] * size), rule)


def test_a_given_split_is_followed_and_completed():
    entries, targets = cohort([0, 1] * 20)
    given = {f"A{i}": "Test" if i < 4 else "val" if i < 10 else "train" for i in range(40)}
    parts, _ = split_records(entries, targets, Split(test_first=5), given)
    assert [len(names) for names in parts.values()] == [30, 6, 4]
    assert parts["validation"] == [f"A{i}" for i in range(4, 10)]

    without = {name: "train" if part == "val" else part for name, part in given.items()}
    for rule, split in ((Split(validation=0.25), without), (Split(folds=4), given)):
        parts, _ = split_records(entries, targets, rule, split)
        assert (parts["test"], len(parts["validation"])) == (["A0", "A1", "A2", "A3"], 9)

    half = {name: given[name] for name in list(given)[:20]}
    parts, _ = split_records(entries, targets, Split(test=0.2, validation=0.1), half)
    assert [len(names) for names in parts.values()] == [24, 8, 8]


def test_a_given_split_cannot_put_a_patient_on_two_sides():
    entries, targets = cohort([0] * 5, patients=[1, 1, 2, 3, 4], signals=[1, 2, 3, 3, 5])
    names = "train", "test", "train", "validation", "train"
    parts, _ = split_records(entries, targets, Split(), dict(zip(targets, names, strict=True)))
    assert parts == {"train": ["A4"], "validation": ["A3"], "test": ["A1"]}
    with pytest.raises(EcgjaxError, match="split for A0 is '3'"):
        split_records(entries, targets, Split(), {"A0": "3"})


@pytest.mark.parametrize("seed", range(10))
def test_every_label_of_three_patients_is_in_the_test_part(seed):
    rng = np.random.default_rng(seed)
    rare = rng.permutation(300)[:30].reshape(10, 3)
    classes = {f"A{i}": (0, *(1 + np.flatnonzero((rare == i).any(axis=1)))) for i in range(300)}
    rule, entries = Split(seed=seed, test=0.2, validation=0.1), cohort([0] * 300)[0]
    parts, _ = split_records(entries, strata(classes, multilabel=True), rule, spread=classes)
    for part in ("train", "test"):
        assert {c for name in parts[part] for c in classes[name]} == set(range(11))
    assert 60 <= len(parts["test"]) <= 66
