"""The schema of a card, which is a dataset definition."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from ecgjax.config._cohort_keys import Covariates, Target
from ecgjax.config._data_keys import Lead, Split
from ecgjax.config._validation import Section

Part = Literal["train", "validation", "test"]

_CODE = r"^\d{6,18}$"
Code = Annotated[str, Field(pattern=_CODE)]

_KEYS_FOR_REGRESSION = (
    *("title", "source", "licence", "citation", "layout"),
    *("needs_age", "min_duration_s", "split", "parts", "caveat"),
)


class Download(Section):
    """A download: one file with its `sha256`, or a folder whose SHA256SUMS.txt lists its files."""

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
    """The wording of a class in a prediction, and the leads needed to diagnose the class."""

    text: str
    group: str = ""
    normal: bool = False  # attribution prefers an abnormal class to a normal one
    needs: tuple[tuple[Lead, ...], ...] = ()  # any one set is enough; if empty, any lead is

    def is_shown_by(self, leads: Collection[str]) -> bool:
        return not self.needs or any(map(frozenset(leads).issuperset, self.needs))


class Card(Section):
    """A card is a dataset definition: where the data is from, and how its labels map to classes.

    A card may inherit from another with `extends`. Each key that it sets replaces the inherited
    value entirely. A card applies to every record under `--data`, unless it lists its `parts`.

    Attributes:
        title: the database's name.
        source: the address of its home page, or several joined by "and".
        access: how to get it, if it has no `download`.
        licence: its licence.
        citation: what to cite.
        layout: how its files are arranged.
        classes: the labels that map to each class, ignoring case. A class's name is always one.
        superclasses: the classes that imply each superclass. Superclasses are scored separately, on
            the records that have one. With an empty list, a class is also a superclass.
        statements: for each class, its `text` in a prediction, its `group`, whether it is `normal`,
            and the lead sets that it `needs` (any one is enough).
        snomed: SNOMED CT codes for the labels that are not codes themselves. These codes match
            classes across databases.
        annotations: the suffix of WFDB annotation files, such as `atr`. The labels are then beat
            symbols, which are case-sensitive.
        classes_from_labels: if `classes` is empty, whether each label in the training data becomes
            a class.
        multilabel: whether a record or a prediction may have any number of classes. If false, a
            record is trained on its first class, and one without a class is skipped and listed.
        only_alone: classes that count only on a record with no other label.
        otherwise: the fallback class, for a labelled record that has no other class.
        invalid: labels that make a record count as unlabelled.
        needs_class: with `multilabel`, whether to skip a labelled record that has none of the
            classes. If false, that record is a negative for every class.
        needs_age: whether records without an age are left out of every split.
        min_duration_s: shorter records are left out of every split.
        split: defaults for the recipes' `split` keys.
        targets: an outcome study's `[targets]`, for a recipe that names none, such as `cohort`.
        covariates: the `[covariates]` that go with those targets, unless the recipe has any.
        parts: a fixed split, as the names of the `train`, `validation` and `test` records. Other
            records are left out, unless `split.given` is false or a table assigns them a split.
        caveat: a known flaw of that split, which `evaluate` reports.
        download: a list of tables. Each has a file's `url` and `sha256`, or a folder's `url`,
            ending in `/`. For a folder, `only` selects files and subfolders, and `archive` is the
            URL of a zip of the folder.
    """

    title: str
    source: str = ""
    access: str = Field(default="", exclude=True)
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
    targets: dict[str, Target] = Field(
        default_factory=dict, exclude=True
    )  # a run's recipe has them
    covariates: Covariates = Field(default=Covariates(), exclude=True)
    parts: dict[Part, tuple[str, ...]] = Field(default_factory=dict)
    caveat: str = ""  # about `parts`
    download: tuple[Download, ...] = Field(default=(), exclude=True)  # not stored in a run

    @model_validator(mode="after")
    def _labels_are_unambiguous(self) -> Self:
        if len(self.classes) < 2 and (
            self.classes or not (self.classes_from_labels or self.targets)
        ):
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
    def _splits_are_disjoint(self) -> Self:
        names = [name for part in self.parts.values() for name in set(part)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"record {twice[0]} is in two splits; keep it in one")
        return self

    @model_validator(mode="after")
    def _a_beat_has_one_class(self) -> Self:
        if self.annotations and (self.multilabel or not self.classes):
            raise ValueError("a card of annotations needs [classes], and cannot be multilabel")
        return self

    @model_validator(mode="after")
    def _superclasses_and_needs_are_multilabel(self) -> Self:
        if self.superclasses and not self.multilabel:
            raise ValueError("superclasses need multilabel = true; set it")
        if not self.multilabel and any(s.needs for s in self.statements.values()):
            raise ValueError("only a multilabel card can withhold statements; drop their needs")
        return self

    @property
    def scored_classes(self) -> list[int]:
        """Indices of the classes that are not unions of others. Headline scores cover these."""
        return [i for i, name in enumerate(self.classes) if not self.superclasses.get(name)]

    @property
    def groups(self) -> dict[str, list[str]]:
        """The classes under each heading of a printed prediction, in the order of `statements`."""
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys([*self.statements, *self.classes]):
            statement = self.statements.get(name)
            groups.setdefault(statement.group if statement else "", []).append(name)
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
        """The classes that cannot be diagnosed from `leads` alone."""
        leads = frozenset(leads)
        return [name for name, s in self.statements.items() if not s.is_shown_by(leads)]

    @property
    def has_numeric_labels(self) -> bool:
        """Whether the card defines numeric labels. If not, 1 to 9 in a table are CPSC2018's."""
        labels = (label for name, aliases in self.classes.items() for label in (name, *aliases))
        return self.classes_from_labels or any(re.fullmatch(r"\d{1,5}", text) for text in labels)

    def without_classes(self) -> Self:
        """This card for a regression, which uses only its records and their split."""
        values = self.model_dump(include={*_KEYS_FOR_REGRESSION})
        return type(self)(**values, download=self.download, classes_from_labels=True)

    def with_classes(self, names: Iterable[str]) -> Self:
        return self.model_copy(update={"classes": dict.fromkeys(names, ())})
