"""The keys of a database card."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from ecgjax.config._data_keys import Lead, Split
from ecgjax.config._validation import Section

Part = Literal["train", "validation", "test"]

_CODE = r"^\d{6,18}$"
Code = Annotated[str, Field(pattern=_CODE)]

_OF_RECORDS = (
    *("title", "source", "licence", "citation", "layout"),
    *("needs_age", "min_duration_s", "split", "parts", "caveat"),
)


class Download(Section):
    """One file with its `sha256`, or a folder whose SHA256SUMS.txt lists its files."""

    url: Annotated[str, Field(pattern=r"^https?://")]
    sha256: Annotated[str, Field(pattern=r"^([0-9a-fA-F]{64})?$")] = ""
    only: tuple[str, ...] = ()  # of a folder: the files and subfolders to take
    archive: Annotated[str, Field(pattern=r"^(https?://.*)?$")] = ""  # a zip of the whole folder

    @model_validator(mode="after")
    def _is_file_or_folder(self) -> Self:
        if self.url.endswith("/") == bool(self.sha256):
            raise ValueError("give a folder's url, ending in /, or a file's url and its sha256")
        return self


class Statement(Section):
    """How a class is worded in an answer, and which leads it takes to show it."""

    text: str
    group: str = ""
    normal: bool = False  # so that a finding is explained in preference to it
    needs: tuple[tuple[Lead, ...], ...] = ()  # any one of these sets; without any, every lead does

    def is_shown_by(self, leads: Collection[str]) -> bool:
        return not self.needs or any(all(lead in leads for lead in own) for own in self.needs)


class Card(Section):
    """A database: where it is from, and how its labels become classes.

    A card may name another under `extends`, and each key that it gives then replaces that card's,
    whole. It labels whatever `--data` holds, unless it lists its `parts`.

    Attributes:
        title: the database's name.
        source: its address, for people.
        licence: its licence.
        citation: what to cite.
        layout: how its files are arranged.
        classes: each class with its labels, in any case. Its own name is always one of them.
        superclasses: each with the classes that imply it. They are scored apart, on the records
            that have one. An empty list makes a class a superclass as well.
        statements: for each class, its `text` in an answer, its `group`, whether it is `normal`,
            and the sets of leads of which it `needs` one.
        snomed: the SNOMED CT codes of labels that are none themselves. Classes of two databases
            are matched by their codes.
        annotations: the suffix of WFDB annotation files, such as `atr`. The labels are then beat
            symbols, whose case matters.
        classes_from_labels: without `classes`, whether to make one of each label in the training
            data.
        multilabel: whether a record, and an answer, may have any number of classes. If not, a
            record is trained on its first class, and one with none is left out and listed.
        only_alone: classes that count only on a record with no other label.
        otherwise: the class of a labelled record that has no other.
        invalid: labels that make a record count as unlabelled.
        needs_class: with `multilabel`, whether to leave out a labelled record that has none of the
            classes. Otherwise it is a negative for all.
        needs_age: whether a record needs an age to be in any part.
        min_duration_s: the length that a record needs to be in any part.
        split: defaults for the recipes' `split` keys.
        parts: the names of the `train`, `validation` and `test` records. Others are left out,
            unless `split.given` is false or a table places them.
        caveat: a flaw of those parts, which `evaluate` repeats.
        download: a list of tables, each with a file's `url` and `sha256`, or with a folder's `url`,
            ending in `/`, and perhaps `only` some of its files and folders, or the url of a zip
            `archive` of it.
    """

    title: str
    source: str = ""
    licence: str = ""
    citation: str = ""
    layout: str = ""
    classes: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    superclasses: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    statements: dict[str, Statement] = Field(default_factory=dict)
    snomed: dict[str, tuple[Code, ...]] = Field(default_factory=dict)
    annotations: Annotated[str, Field(pattern=r"^\w*$")] = ""  # the suffix of files of beat labels
    classes_from_labels: bool = False
    multilabel: bool = False
    only_alone: tuple[str, ...] = ()
    otherwise: str | None = None
    invalid: tuple[str, ...] = ()
    needs_class: bool = False
    needs_age: bool = False
    min_duration_s: NonNegativeFloat = 0.0
    split: Split = Split()
    parts: dict[Part, tuple[str, ...]] = Field(default_factory=dict)
    caveat: str = ""  # about `parts`
    download: tuple[Download, ...] = Field(default=(), exclude=True)  # no part of a run

    @model_validator(mode="after")
    def _labels_are_unambiguous(self) -> Self:
        if len(self.classes) < 2 and (self.classes or not self.classes_from_labels):
            raise ValueError("[classes] needs at least two; or set classes_from_labels = true")
        owners: dict[str, str] = {}
        for name, labels in self.classes.items():
            for label in (name, *labels):
                key = label if self.annotations else label.casefold()  # e and E are two beats
                if owners.setdefault(key, name) != name:
                    raise ValueError(f"label '{label}' belongs to two classes; keep it in one")
        named: dict[str, Iterable[str | None]] = {
            "only_alone": self.only_alone,
            "otherwise": [self.otherwise],
            "superclasses": chain(self.superclasses, *self.superclasses.values()),
            "statements": self.statements,
        }
        for key, names in named.items():
            if unknown := [name for name in names if name and name not in self.classes]:
                raise ValueError(f"{key} names '{unknown[0]}', which is not a class")
        return self

    @model_validator(mode="after")
    def _parts_are_apart(self) -> Self:
        names = [name for part in self.parts.values() for name in set(part)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"record {twice[0]} is in two parts; keep it in one")
        return self

    @model_validator(mode="after")
    def _a_beat_has_one_class(self) -> Self:
        if self.annotations and (self.multilabel or not self.classes):
            raise ValueError("a card of annotations needs [classes], and cannot be multilabel")
        return self

    @model_validator(mode="after")
    def _superclasses_are_answers_of_their_own(self) -> Self:
        if self.superclasses and not self.multilabel:
            raise ValueError("superclasses need multilabel = true; set it")
        if not self.multilabel and any(own.needs for own in self.statements.values()):
            raise ValueError("only a multilabel card can withhold statements; drop their needs")
        return self

    @property
    def own_classes(self) -> list[int]:
        """The places of the classes that are more than a sum of others. Headlines cover these."""
        return [i for i, name in enumerate(self.classes) if not self.superclasses.get(name)]

    @property
    def groups(self) -> dict[str, list[str]]:
        """The classes under each heading of an answer, in the order of `statements`."""
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys([*self.statements, *self.classes]):
            own = self.statements.get(name)
            groups.setdefault(own.group if own else "", []).append(name)
        return groups

    def codes_of(self, name: str) -> list[str]:
        """A class's SNOMED CT codes, its main one first."""
        known = {label.casefold(): codes for label, codes in self.snomed.items()}
        codes = (
            [label] if re.match(_CODE, label) else known.get(label.casefold(), ())
            for label in (name, *self.classes[name])
        )
        return list(dict.fromkeys(chain(*codes)))

    def text_of(self, name: str) -> str:
        return self.statements[name].text if name in self.statements else name

    def withheld(self, leads: Collection[str]) -> list[str]:
        """The classes that a record with only these leads cannot show."""
        return [name for name, own in self.statements.items() if not own.is_shown_by(leads)]

    @property
    def has_own_numbers(self) -> bool:
        """If not, the labels 1 to 9 in a table are CPSC2018's."""
        labels = (label for name, more in self.classes.items() for label in (name, *more))
        return self.classes_from_labels or any(re.fullmatch(r"\d{1,5}", text) for text in labels)

    def without_classes(self) -> Self:
        """For a regression, which takes only the records and their split from it."""
        kept = self.model_dump(include={*_OF_RECORDS})
        return type(self)(**kept, download=self.download, classes_from_labels=True)

    def with_classes(self, names: Iterable[str]) -> Self:
        return self.model_copy(update={"classes": dict.fromkeys(names, ())})
