"""The score of the PhysioNet/CinC Challenges of 2020 and 2021, from their tables of weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.io.text._csv import read_lines, whole

FILE_NAME = "weights.csv"
_SINUS_RHYTHM = "426783006"
# The scorer of 2020 merges each pair into its first code, though its table lists both.
_EQUIVALENT = {"713427006": "59118001", "284470004": "63593006", "427172004": "17338001"}


@dataclass(frozen=True)
class Weights:
    path: Path
    columns: dict[str, int]  # of each SNOMED code; equivalent codes share one
    credit: np.ndarray  # (true, predicted)

    def class_columns(self, card: Card) -> dict[str, int]:
        """Each class's column in the table, by the first of its codes that the table has."""
        return {
            name: self.columns[code]
            for name, labels in card.classes.items()
            for code in reversed((name, *labels, *card.codes_of(name)))
            if code in self.columns
        }


def read_weights(path: Path) -> Weights:
    lines = [list(map(whole, cells)) for _, cells in read_lines(path)]
    head, *rows = [cells if cells[-1] else cells[:-1] for cells in lines] or [[]]
    try:
        if [row[0] for row in rows] != head[1:] or {len(row) for row in rows} != {len(head)}:
            raise ValueError("its rows do not name the same codes as its columns")
        credit = np.array([[float(cell.replace(",", ".")) for cell in row[1:]] for row in rows])
        columns = {code.strip(): i for i, title in enumerate(head[1:]) for code in title.split("|")}
        columns |= {twin: columns[code] for code, twin in _EQUIVALENT.items() if code in columns}
        if _SINUS_RHYTHM not in columns or not np.isfinite(credit).all():
            raise ValueError(f"it lacks sinus rhythm, {_SINUS_RHYTHM}, or a number")
    except ValueError as error:
        raise EcgjaxError(
            f"{path}: not the Challenge's table of weights ({error}); give the weights.csv of "
            "its evaluation code"
        ) from None
    return Weights(path, columns, credit)


class ChallengeScore:
    """The Challenge metric: 1 for perfect predictions, and 0 for always predicting sinus rhythm.

    Every scored diagnosis of a record counts, whether or not the model has a class for it.
    """

    def __init__(
        self, weights: Weights, card: Card, labels: Sequence[Sequence[str]], chosen: np.ndarray
    ) -> None:
        columns = weights.class_columns(card)
        by_label = {
            label.casefold(): columns[name]
            for name in columns
            for label in (name, *card.classes[name])
            if not label.isdecimal()  # a code that the table lacks is one that is not scored
        } | weights.columns
        true, predicted, normal = np.zeros((3, len(labels), len(weights.credit)), bool)
        for row, given in zip(true, labels, strict=True):
            row[[by_label[key] for key in map(str.casefold, given) if key in by_label]] = True
        for name, column in zip(card.classes, chosen.T, strict=True):
            if name in columns:
                predicted[:, columns[name]] |= column
        normal[:, weights.columns[_SINUS_RHYTHM]] = True

        def credit(outputs: np.ndarray) -> np.ndarray:
            shares = np.maximum((true | outputs).sum(axis=1), 1)
            return (true @ weights.credit * outputs).sum(axis=1) / shares

        self._gained = credit(predicted) - credit(normal)
        self._possible = credit(true) - credit(normal)

    def __call__(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The score for (draw, record) `weights`. NaN if always predicting sinus is perfect."""
        possible = weights @ self._possible
        return {"score": weights @ self._gained / np.where(possible == 0, np.nan, possible)}
