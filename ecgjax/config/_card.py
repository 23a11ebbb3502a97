"""The keys of a database card. docs/databases.md explains each."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from ecgjax.config._schema import Section, Split

Part = Literal["train", "validation", "test"]


class Download(Section):
    """One file with its `sha256`, or a folder whose SHA256SUMS.txt lists its files."""

    url: Annotated[str, Field(pattern=r"^https?://")]
    sha256: Annotated[str, Field(pattern=r"^([0-9a-fA-F]{64})?$")] = ""
    only: tuple[str, ...] = ()  # of a folder: the files and subfolders to take

    @model_validator(mode="after")
    def _is_file_or_folder(self) -> Self:
        if self.url.endswith("/") == bool(self.sha256):
            raise ValueError("give a folder's url, ending in /, or a file's url and its sha256")
        return self


class Card(Section):
    """A database: where it is from, and how its labels become classes."""

    title: str
    source: str = ""
    licence: str = ""
    citation: str = ""
    layout: str = ""
    classes: dict[str, tuple[str, ...]] = Field(default_factory=dict)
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
        for key, names in (("only_alone", self.only_alone), ("otherwise", [self.otherwise])):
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

    @property
    def has_own_numbers(self) -> bool:
        """If not, the labels 1 to 9 in a table are CPSC2018's."""
        labels = (label for name, more in self.classes.items() for label in (name, *more))
        return self.classes_from_labels or any(re.fullmatch(r"\d{1,5}", text) for text in labels)

    def with_classes(self, names: Iterable[str]) -> Self:
        return self.model_copy(update={"classes": dict.fromkeys(names, ())})
