"""Answers in another database's classes.

A class of the data is matched by the run's class of the same name, unless their SNOMED CT codes
differ, and else by all that share a code with it. A class that a label map names is matched by the
map alone. Without a card, the map says which of the run's classes each of the data's labels means.

A class of the data gets the highest probability of its matches, or their sum if the run gives only
one answer. With several answers, it is answered if any match is. If the data has one class for each
record, the answer is the class whose odds are highest against its threshold. A normal class gives
way to any other that reaches its threshold, and its probability is lowered by that of the likeliest
other. It is one that counts `only_alone`, or that a `normal` statement such as sinus rhythm
matches.

A class that the run cannot answer stays in the scores, as always missed and with an AUC of 0.5. A
class of the run that the data lacks is not scored. With several answers, nor is a class of the card
that no record has, since the database may never annotate it.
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

_NO_ANSWER = -1e9
_LAST_RESORT = 1e-6  # the margin of a class that counts only alone, once it reaches its threshold


@dataclass(frozen=True)
class Matching:
    ours: Card
    theirs: Card
    links: np.ndarray  # (the run's class, the data's)

    def describe(self) -> dict[str, object]:
        ours, theirs = np.array(list(self.ours.classes)), list(self.theirs.classes)
        matches = {name: ours[own].tolist() for name, own in zip(theirs, self.links.T, strict=True)}
        return {
            "card": self.theirs.title,
            "matched": {name: own for name, own in matches.items() if own},
            "cannot_answer": [name for name, own in matches.items() if not own],
            "not_in_card": ours[~self.links.any(axis=1)].tolist(),
        }

    def answers(
        self,
        members: np.ndarray,
        combine: Combine,
        thresholds: np.ndarray | None,
        shown: np.ndarray,
    ) -> Answers:
        """From (member, case, class) in the run's classes. `shown` is what the leads can show."""
        found = self._highest(members, 0) if self.ours.multilabel else members @ self.links
        found = np.minimum(found, 1)
        if self.ours.multilabel and (alone := self._alone).any() and not alone.all():
            found[:, :, alone] *= 1 - found[:, :, ~alone].max(axis=2, keepdims=True)
        mean = found.mean(axis=0)
        if self.theirs.multilabel:
            return Answers(mean, (choose(members, combine, thresholds) & shown) @ self.links)
        if thresholds is None:
            ranks = np.where(self.links.any(axis=0), found, -1)
        elif combine == "mean":
            ranks = self._margins(members.mean(0, keepdims=True), thresholds.mean(0)[None], shown)
        else:
            ranks = self._margins(members, thresholds, shown)
        return Answers(mean, choose(ranks, combine, None))

    @property
    def _alone(self) -> np.ndarray:
        """The classes that mean that nothing else was found."""
        alone = np.array([name in self.theirs.only_alone for name in self.theirs.classes])
        normal = [name for name, own in self.ours.statements.items() if own.normal]
        is_normal = np.isin(list(self.ours.classes), normal) @ self.links
        return alone if self.theirs.multilabel else alone | is_normal

    def _highest(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.stack([values[..., own].max(-1, initial=otherwise) for own in self.links.T], -1)

    def _margins(
        self, members: np.ndarray, thresholds: np.ndarray, shown: np.ndarray
    ) -> np.ndarray:
        odds, bars = (logit(np.clip(x, 1e-9, 1 - 1e-9, dtype=float)) for x in (members, thresholds))
        margins = self._highest(np.where(shown, odds - bars[:, None], _NO_ANSWER), 2 * _NO_ANSWER)
        return np.where(self._alone, np.minimum(margins, _LAST_RESORT), margins)


def card_of(run: Run) -> Card:
    """A run whose card had no codes yet takes those of ours."""
    card, name = run.manifest.card, run.config.data.card
    if not card.snomed and name in shipped("datasets"):
        return card.model_copy(update={"snomed": load_card(name).snomed})
    return card


def with_labels(card: Card, label_map: Path) -> Card:
    """The run's own card, which then reads the data's labels."""
    names = list(card.classes)
    meanings: dict[str, int | None] = {}
    for place, label in _read_label_map(label_map, card, None):
        if label and meanings.setdefault(label.casefold(), place) != place:
            raise EcgjaxError(
                f"{label_map}: gives {label} two classes; keep one, or score the labels themselves "
                "with --card custom_multilabel"
            )
    for label, place in meanings.items():
        if label in map(str.casefold, names) and (
            place is None or names[place].casefold() != label
        ):
            raise EcgjaxError(
                f"{label_map}: {label} is another class's name; add --card custom or "
                "custom_multilabel"
            )
    classes = {
        name: (
            *(label for label in more if label.casefold() not in meanings),
            *(label for label, own in meanings.items() if own == place),
        )
        for place, (name, more) in enumerate(card.classes.items())
    }
    return card.model_copy(update={"classes": classes})


def match(ours: Card, theirs: Card, label_map: Path | None) -> Matching:
    links = np.array([_matches(ours, theirs, name) for name in theirs.classes]).T
    if label_map:
        places = _places(theirs)
        pairs = [(i, places.get(x.casefold())) for i, x in _read_label_map(label_map, ours, theirs)]
        links[[row for row, _ in pairs if row is not None]] = False
        links[:, [column for _, column in pairs if column is not None]] = False
        for row, column in pairs:
            if row is not None and column is not None:
                links[row, column] = True
    if not links.any():
        raise EcgjaxError(
            f"none of the run's classes ({some(list(ours.classes))}) matches one of the data's "
            f"({some(list(theirs.classes))}); pair them in a --label-map, with the columns run and "
            "data"
        )
    return Matching(ours, theirs, links)


def _matches(ours: Card, theirs: Card, name: str) -> list[bool]:
    codes, own_codes = set(theirs.codes_of(name)), [set(ours.codes_of(n)) for n in ours.classes]
    one_database = (ours.source or ours.title) == (theirs.source or theirs.title)
    namesakes = [
        n.casefold() == name.casefold() and (one_database or own == codes or not (own and codes))
        for n, own in zip(ours.classes, own_codes, strict=True)
    ]
    labels = {label.casefold() for label in theirs.classes[name]}
    pairs = zip(ours.classes, own_codes, strict=True)
    return (
        namesakes
        if any(namesakes)
        else [bool(c & codes) or n.casefold() in labels for n, c in pairs]
    )


def _read_label_map(path: Path, ours: Card, theirs: Card | None) -> list[tuple[int | None, str]]:
    """Pairs of the run's class and the data's label. One beside an empty cell matches nothing."""
    lines = [(number, list(map(whole, cells))) for number, cells in read_lines(path)]
    own, others = _places(ours), _places(theirs) if theirs else {}

    def known(cells: list[str], columns: Sequence[int]) -> int:
        name, label = (cell(cells, column).casefold() for column in columns)
        return (name in own) + (label in others)

    titles = [[text.casefold() for text in cells] for _, cells in lines]
    if head := next((row for row in titles if {"run", "data"} <= {*row}), None):
        columns, lines = [head.index("run"), head.index("data")], lines[titles.index(head) + 1 :]
    else:  # two columns, whichever way round they make sense, perhaps below other titles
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
        if name and name.casefold() not in own:
            raise EcgjaxError(
                f"{where}: the run has no class {name}; {suggest(name, ours.classes)}"
            )
        if theirs and label and label.casefold() not in others:
            fault = f"{where}: the data has no class {label}; {suggest(label, theirs.classes)}"
            if not theirs.classes_from_labels:
                raise EcgjaxError(fault)
            warn(fault)  # these records may just lack it
        pairs.append((own.get(name.casefold()), label))
    return pairs


def _places(card: Card) -> dict[str, int]:
    each = enumerate(card.classes.items())
    return {label.casefold(): index for index, (name, more) in each for label in (name, *more)}
