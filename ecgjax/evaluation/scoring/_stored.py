"""Writing and reading a classifier's predictions, so that they can be scored or compared later."""

import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import from_text, read_text, replacing, write_csv, write_json
from ecgjax.config._card import Card
from ecgjax.config._validation import Section, validate
from ecgjax.data._index import Entry
from ecgjax.evaluation._result import Sheet, with_folds
from ecgjax.evaluation.scoring._evaluation import Origin
from ecgjax.evaluation.scoring._predictions import Answers, Predictions
from ecgjax.runs._run import read_versioned

FORMAT_VERSION = 2  # format 1 has no unknown classes in its truth
DESCRIPTION, PREDICTIONS, MEMBERS = "evaluation.json", "predictions.csv", "members.npz"
PERSON = ("patient", "age", "sex")
NO_FINDING = "none"  # in the truth column, where an empty cell means unknown
_UNKNOWN = "?"  # in the truth column, the suffix of a class whose label is unknown


class Description(Section):
    format_version: int = FORMAT_VERSION
    card: Card
    origin: Origin
    runs: tuple[str, ...]
    thresholds: list[float] | None = None
    unlabelled: tuple[str, ...] = ()
    copies: dict[str, str]  # from each duplicate record to the first with the same samples


def sheet_of(predictions: Predictions) -> Sheet:
    classes = list(predictions.card.classes)
    keys = ["record", "sample"] if predictions.samples else ["record"]

    def rows() -> Iterator[list[Any]]:
        each = zip(predictions.names, *predictions.answers, strict=True)
        for row, (name, probabilities, chosen) in enumerate(each):
            labels, entry = predictions.truth.get(row), predictions.entries[name]
            unknown = [classes[i] + _UNKNOWN for i in predictions.unknown.get(row, ())]
            listed = ";".join([*(classes[i] for i in labels or ()), *unknown])
            truth = None if labels is None else listed or NO_FINDING
            key = [name, predictions.samples[row]] if predictions.samples else [name]
            numbers = map(float, probabilities.astype(str))
            yield [*key, ";".join(compress(classes, chosen)), *numbers, truth, *person_of(entry)]

    head = [*keys, "prediction", *classes, *apart(("truth", *PERSON), classes)]
    return with_folds(Sheet(head, rows()), predictions.folds)


def person_of(entry: Entry) -> tuple[str | None, float | None, str | None]:
    age = entry.age if entry.age is None or entry.age % 1 else int(entry.age)
    return entry.patient, age, entry.sex


def apart(titles: Sequence[str], taken: Sequence[str]) -> list[str]:
    return [f"record_{title}" if title in taken else title for title in titles]


def write_predictions(predictions: Predictions, origin: Origin, out: Path) -> None:
    first: dict[str, str] = {}
    names = dict.fromkeys(predictions.names)
    owners = {name: first.setdefault(predictions.entries[name].fingerprint, name) for name in names}
    description = Description(
        card=predictions.card,
        origin=origin,
        runs=tuple(name for name, _ in predictions.members),
        thresholds=predictions.thresholds,
        unlabelled=tuple(predictions.unlabelled),
        copies={name: owner for name, owner in owners.items() if owner != name},
    )
    write_csv(out / PREDICTIONS, *sheet_of(predictions))
    write_json(out / DESCRIPTION, description.model_dump(mode="json"))
    if len(predictions.members) > 1:
        probabilities, chosen = zip(*(member for _, member in predictions.members), strict=True)
        content, records = io.BytesIO(), np.array(predictions.names)
        np.savez(content, record=records, probabilities=probabilities, chosen=chosen)
        with replacing(out / MEMBERS) as file:
            file.write(content.getbuffer())


def read_sheet(folder: Path) -> Sheet:
    if not (path := folder / PREDICTIONS).exists():
        raise EcgjaxError(f"{folder}: has no {PREDICTIONS}; give the --out folder of an evaluation")
    text = read_text(path, legacy=True) if isinstance(path, Path) else path.read_bytes().decode()
    delimiter = next((mark for mark in text[:10] if mark in ",;\t"), ",")
    try:
        lines = csv.reader(io.StringIO(text), delimiter=delimiter)
        head, *rows = ([from_text(cell) for cell in line] for line in lines if any(line))
    except (csv.Error, ValueError) as error:
        raise damaged(path, error) from None
    if len(head) < 5 or not all(map(str.endswith, head[-3:], PERSON)):
        raise EcgjaxError(f"{path}: lacks the truth and the patients; run the evaluation again")
    if not rows or any(len(row) != len(head) for row in rows):
        raise damaged(path, ValueError("a line is missing or cut short"))
    if head[1] == "fold" and "true_fold" not in head:
        head, *rows = ([row[0], *row[2:]] for row in (head, *rows))
    return Sheet(head, rows)


def number(text: str) -> float:
    return float(text.replace(",", ".")) if text else np.nan


def entry_of(row: Sequence[str], fingerprint: str = "") -> Entry:
    patient, age, sex = row[-3:]
    years = number(age) if age else None
    return Entry(
        row[0], 0, years, sex or None, (), patient or None, fingerprint or row[0], False, ()
    )


def read_predictions(folder: Path) -> tuple[Predictions, Origin]:
    head, lines = read_sheet(folder)
    if not (path := folder / DESCRIPTION).exists():
        raise EcgjaxError(f"{folder}: has no {DESCRIPTION}; give a classifier's whole evaluation")
    stored = validate(Description, read_versioned(path, FORMAT_VERSION), f"{path}: damaged")
    columns, rows = {name: i for i, name in enumerate(stored.card.classes)}, list(lines)
    first = len(head) - 4 - len(columns)

    blanks = {n + _UNKNOWN: i for n, i in columns.items() if n + _UNKNOWN not in columns}

    def listed(text: str) -> list[str]:
        return [text] if text in columns else [] if text in ("", NO_FINDING) else text.split(";")

    def classes(text: str) -> tuple[int, ...]:
        return tuple(columns[name] for name in listed(text) if name not in blanks)

    unknown = (tuple(blanks[n] for n in listed(row[-4]) if n in blanks) for row in rows)
    try:
        if list(head[first:-4]) != list(columns):
            raise ValueError(f"its classes are not those of {DESCRIPTION}")
        probabilities = np.array([list(map(number, row[first:-4])) for row in rows], np.float32)
        if not np.isfinite(probabilities).all():
            raise ValueError("a probability is missing")
        chosen = np.zeros(probabilities.shape, bool)
        for mask, row in zip(chosen, rows, strict=True):
            mask[list(classes(row[first - 1]))] = True
        names, answers = [row[0] for row in rows], Answers(probabilities, chosen)
        predictions = Predictions(
            card=stored.card,
            names=names,
            entries={row[0]: entry_of(row, stored.copies.get(row[0], "")) for row in rows},
            answers=answers,
            truth={i: classes(row[-4]) for i, row in enumerate(rows) if row[-4]},
            unknown={i: blank for i, blank in enumerate(unknown) if blank},
            samples=[int(row[1]) for row in rows] if first > 2 else None,
            members=_members(folder, stored.runs, names) or [(" + ".join(stored.runs), answers)],
            thresholds=stored.thresholds,
            unlabelled=stored.unlabelled,
        )
    except (ValueError, KeyError) as error:
        raise damaged(folder / PREDICTIONS, error) from None
    return predictions, stored.origin


def _members(folder: Path, runs: Sequence[str], names: list[str]) -> list[tuple[str, Answers]]:
    """Each ensemble member's predictions, or [] unless they are stored for exactly these rows."""
    try:
        stored = np.load(io.BytesIO((folder / MEMBERS).read_bytes()))
        each = map(Answers, stored["probabilities"], stored["chosen"])
        return list(zip(runs, each, strict=True)) if stored["record"].tolist() == names else []
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return []


def damaged(path: Path, error: Exception) -> EcgjaxError:
    cause = f"{error} is no class" if isinstance(error, KeyError) else brief(error)
    return EcgjaxError(f"{path}: is damaged ({cause}); run the evaluation again")
