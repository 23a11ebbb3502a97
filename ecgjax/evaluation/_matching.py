"""Matching maps a run's predictions to another database's classes.

A data class matches the run's class of the same name, unless their SNOMED CT codes differ.
Otherwise it matches every run class that shares a code with it. A class named in a label map is
matched by the map alone. Without a card, the map translates the data's labels to the run's classes.

A data class gets the highest probability of its matches, or their sum if the run is single-label.
For multi-label data, a class is predicted if any match is. For single-label data, the prediction is
the class whose odds are highest relative to its threshold. A normal class is one that is
`only_alone`, or that matches a `normal` statement such as sinus rhythm. It yields to any other
class that reaches its threshold, and its probability is lowered by that of the likeliest other.

A class that the run cannot predict stays in the scores, as always missed and with an AUC of 0.5. A
run class that the data lacks is not scored. For multi-label data, a class of the card that no
record has is not scored either, since the database may never annotate it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import logit

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax._progress import warn
from ecgjax.config._card import Card
from ecgjax.config._recipes import load_card, shipped
from ecgjax.evaluation._ensemble import Combine, choose
from ecgjax.evaluation.scoring._predictions import Answers
from ecgjax.io.text._csv import cell, read_lines, whole
from ecgjax.runs._run import Run

_MASKED = -1e9  # the margin of a class that the leads cannot show
_MAX_NORMAL_MARGIN = 1e-6  # so that any other class above its threshold wins over a normal one


@dataclass(frozen=True)
class Matching:
    run: Card  # the run's card
    data: Card  # the data's card
    links: np.ndarray  # (the run's class, the data's)

    def describe(self) -> dict[str, object]:
        rows, columns = np.array(list(self.run.classes)), list(self.data.classes)
        matches = {name: rows[m].tolist() for name, m in zip(columns, self.links.T, strict=True)}
        return {
            "card": self.data.title,
            "matched": {name: linked for name, linked in matches.items() if linked},
            "cannot_answer": [name for name, linked in matches.items() if not linked],
            "not_in_card": rows[~self.links.any(axis=1)].tolist(),
        }

    def answers(
        self,
        members: np.ndarray,
        combine: Combine,
        thresholds: np.ndarray | None,
        visible: np.ndarray,
    ) -> Answers:
        """Map (member, case, run class) to the data's classes. `visible` masks by the leads."""
        mapped = self._max_linked(members, 0) if self.run.multilabel else members @ self.links
        mapped = np.minimum(mapped, 1)
        if self.run.multilabel and (normal := self._is_normal).any() and not normal.all():
            mapped[:, :, normal] *= 1 - mapped[:, :, ~normal].max(axis=2, keepdims=True)
        mean = mapped.mean(axis=0)
        if self.data.multilabel:
            return Answers(mean, (choose(members, combine, thresholds) & visible) @ self.links)
        if thresholds is None:
            ranks = np.where(self.links.any(axis=0), mapped, -1)
        elif combine == "mean":
            ranks = self._margins(members.mean(0, keepdims=True), thresholds.mean(0)[None], visible)
        else:
            ranks = self._margins(members, thresholds, visible)
        return Answers(mean, choose(ranks, combine, None))

    @property
    def _is_normal(self) -> np.ndarray:
        """A mask of the data's classes that mean that nothing else was found."""
        alone = np.array([name in self.data.only_alone for name in self.data.classes])
        normal = [name for name, statement in self.run.statements.items() if statement.normal]
        matches_normal = np.isin(list(self.run.classes), normal) @ self.links
        return alone if self.data.multilabel else alone | matches_normal

    def _max_linked(self, values: np.ndarray, default: float) -> np.ndarray:
        return np.stack([values[..., mask].max(-1, initial=default) for mask in self.links.T], -1)

    def _margins(
        self, members: np.ndarray, thresholds: np.ndarray, visible: np.ndarray
    ) -> np.ndarray:
        odds, cuts = (logit(np.clip(x, 1e-9, 1 - 1e-9, dtype=float)) for x in (members, thresholds))
        margins = self._max_linked(np.where(visible, odds - cuts[:, None], _MASKED), 2 * _MASKED)
        return np.where(self._is_normal, np.minimum(margins, _MAX_NORMAL_MARGIN), margins)


def card_of(run: Run) -> Card:
    """The run's card. If it was stored without SNOMED codes, the shipped card's are added."""
    card, name = run.manifest.card, run.config.data.card
    if not card.snomed and name in shipped("datasets"):
        return card.model_copy(update={"snomed": load_card(name).snomed})
    return card


def with_labels(card: Card, label_map: Path) -> Card:
    """A copy of the run's card that maps the data's labels to its classes by `label_map`."""
    names = list(card.classes)
    meanings: dict[str, int | None] = {}
    for index, label in _read_label_map(label_map, card, None):
        if label and meanings.setdefault(label.casefold(), index) != index:
            raise EcgjaxError(
                f"{label_map}: gives {label} two classes; keep one, or score the labels themselves "
                "with --card custom_multilabel"
            )
    for label, index in meanings.items():
        if label in map(str.casefold, names) and (
            index is None or names[index].casefold() != label
        ):
            raise EcgjaxError(
                f"{label_map}: {label} is another class's name; add --card custom or "
                "custom_multilabel"
            )
    classes = {
        name: (
            *(label for label in synonyms if label.casefold() not in meanings),
            *(label for label, meaning in meanings.items() if meaning == index),
        )
        for index, (name, synonyms) in enumerate(card.classes.items())
    }
    return card.model_copy(update={"classes": classes})


def match(run: Card, data: Card, label_map: Path | None) -> Matching:
    links = np.array([_matches(run, data, name) for name in data.classes]).T
    if label_map:
        indices = _label_index(data)
        pairs = [(i, indices.get(x.casefold())) for i, x in _read_label_map(label_map, run, data)]
        links[[row for row, _ in pairs if row is not None]] = False
        links[:, [column for _, column in pairs if column is not None]] = False
        for row, column in pairs:
            if row is not None and column is not None:
                links[row, column] = True
    if not links.any():
        raise EcgjaxError(
            f"none of the run's classes ({some(list(run.classes))}) matches one of the data's "
            f"({some(list(data.classes))}); pair them in a --label-map, with the columns run and "
            "data"
        )
    return Matching(run, data, links)


def _matches(run: Card, data: Card, name: str) -> list[bool]:
    codes, run_codes = set(data.codes_of(name)), [set(run.codes_of(n)) for n in run.classes]
    one_database = (run.source or run.title) == (data.source or data.title)
    namesakes = [
        n.casefold() == name.casefold() and (one_database or c == codes or not (c and codes))
        for n, c in zip(run.classes, run_codes, strict=True)
    ]
    labels = {label.casefold() for label in data.classes[name]}
    pairs = zip(run.classes, run_codes, strict=True)
    return (
        namesakes
        if any(namesakes)
        else [bool(c & codes) or n.casefold() in labels for n, c in pairs]
    )


def _read_label_map(path: Path, run: Card, data: Card | None) -> list[tuple[int | None, str]]:
    """Read (run class index, data label) pairs. An entry beside an empty cell matches nothing."""
    lines = [(number, list(map(whole, cells))) for number, cells in read_lines(path)]
    of_run, of_data = _label_index(run), _label_index(data) if data else {}

    def known(cells: list[str], columns: Sequence[int]) -> int:
        name, label = (cell(cells, column).casefold() for column in columns)
        return (name in of_run) + (label in of_data)

    titles = [[text.casefold() for text in cells] for _, cells in lines]
    if head := next((row for row in titles if {"run", "data"} <= {*row}), None):
        columns, lines = [head.index("run"), head.index("data")], lines[titles.index(head) + 1 :]
    else:  # two columns, in the order that matches more classes, perhaps under another header
        columns = sorted({i for row in titles for i, text in enumerate(row) if text})
        if len(columns) != 2:
            raise EcgjaxError(f"{path}: is no label map; give it the columns run and data")
        columns = max(columns, columns[::-1], key=lambda way: sum(known(r, way) for r in titles))
        lines = lines[not known(titles[0], columns) :]
    if not lines:
        raise EcgjaxError(f"{path}: pairs no classes; add a line for each pair")
    pairs = []
    for number, cells in lines:
        name, label = (cell(cells, column) for column in columns)
        where = f"{path}: line {number}"
        if name and name.casefold() not in of_run:
            raise EcgjaxError(f"{where}: the run has no class {name}; {suggest(name, run.classes)}")
        if data and label and label.casefold() not in of_data:
            fault = f"{where}: the data has no class {label}; {suggest(label, data.classes)}"
            if not data.classes_from_labels:
                raise EcgjaxError(fault)
            warn(fault)  # these records may just lack it
        pairs.append((of_run.get(name.casefold()), label))
    return pairs


def _label_index(card: Card) -> dict[str, int]:
    classes = enumerate(card.classes.items())
    return {label.casefold(): index for index, (name, more) in classes for label in (name, *more)}
