"""A `Unit` defines what one example is. Its `Division` assigns a data set to the splits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ecgjax._errors import some
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._schema import Config
from ecgjax.data._classes import Truth
from ecgjax.data._cohort import Person
from ecgjax.data._dataset import Dataset, Scanned
from ecgjax.data.pipeline._examples import Batch, Examples
from ecgjax.io._skipped import Skipped
from ecgjax.signal._preprocess import Slicer, encode_meta, input_shape
from ecgjax.tasks._covariates import Covariate
from ecgjax.tasks._parts import Member, Parts

Case = tuple[np.ndarray, Any]  # a conditioned signal, and its meta
Encode = Callable[[Truth], Batch]  # encodes the ground truth as the heads' label arrays

PERSON = ("age", "sex")
_SCALES = {
    "minmax": "Scale {} as a whole, all leads together, so that its extremes are -3 and 3.",
    "zscore": "Scale {} as a whole, all leads together, to mean 0 and standard deviation 1.",
    "center": "Subtract each lead's mean within each slice, before any padding. Stay in mV.",
    "none": "Stay in mV.",
}
_MISSING = {
    "refuse": "Refuse a record that still lacks one.",
    "zero": "One that is still missing is zero.",
    "substitute": "For a missing one take its twin (II and MLII), else any other lead.",
}
_SLICES = {
    "first": "Take the first {length} samples.",
    "paper": "Of L samples take one slice of {length} if L < 1.5 * {length}, else "
    "floor(2 L / {length}) slices, of which slice i starts at floor(i * {length} / 2).",
    "cover": "With spare = max(L - {length}, 0) for L samples and n = ceil(2 spare / {length}), "
    "take n + 1 slices of {length}, of which slice i starts at floor(i * spare / max(n, 1)).",
    "block": "Of L samples take {count} slices of {length}, each overlapping the last by "
    "floor(({count} * {length} - L) / ({count} - 1)), kept within 0 and {length}, and stack them "
    "on the last axis as one example.",
}
META_STEP = "meta is (age - 60) / 20, then 1 for male or -1 for female. Unknown is 0 in both."


class HeldOut(NamedTuple):
    """The validation cases. `tally` reduces a case's prediction to what the head scores."""

    cases: int
    read: Callable[[int], Case]
    truth: Truth = Truth()
    tally: Callable[[int, np.ndarray], Any] = lambda case, prediction: prediction


class Division(NamedTuple):
    parts: Parts
    left_out: list[Skipped]
    notes: list[str]
    examples: Callable[[Encode, int, int], Examples]  # (encode, draws version, reader processes)
    held_out: Callable[[], HeldOut]
    labelled: Sequence[str] = ()  # the training records, where the labels are those of records


@dataclass(frozen=True)
class Unit:
    """The base class. It cuts a case into slices, and averages the slices' outputs."""

    preprocess: Preprocess

    MODELS: ClassVar[dict[str, bool]] = {}  # the arguments of `models.names`
    IS_ANNOTATED: ClassVar[bool | None] = False  # whether its card must be; None if either will do
    MAX_ROWS: ClassVar[int] = 64  # of a batch on one device, in prediction
    STAND_IN_SPANS: ClassVar[int] = 3  # a stand-in record's length, in slices of at least 10 s

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one example."""
        return input_shape(self.preprocess)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The name of each column of `meta`."""
        return PERSON

    @property
    def encodings(self) -> tuple[Covariate, ...]:
        """The recipe's `[covariates]`, which take the place of age and sex."""
        return ()

    def meta(self, given: np.ndarray | Person) -> np.ndarray:
        """A case's `meta`, from its covariates if it is not encoded yet."""
        return encode_meta(given.age, given.sex) if isinstance(given, Person) else given

    @property
    def exported_inputs(self) -> dict[str, tuple[int, ...]]:
        return {"signal": self.shape, "meta": (len(self.covariates),)}

    @property
    def grid(self) -> dict[str, Any]:
        """The settings, by dotted key, that an ensemble's members must share to be averaged."""
        return {}

    def slices(self, signal: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (start, example) for each slice of a case."""
        slicer = Slicer(signal, self.preprocess)
        return ((start, slicer.at(start)) for start in slicer.starts)

    def join(self, outputs: Iterable[tuple[int, np.ndarray]], samples: int) -> np.ndarray:
        """A case's prediction from its slices' starts and outputs, which are (member, ...)."""
        each = [output for _, output in outputs]
        return np.add.reduce(each, dtype=float) / len(each)

    def rows(self, samples: int) -> int:
        """How many batch rows to plan per case. With 1, every record has the same batch shape."""
        return 1

    def scan(self, folders: Sequence[Path]) -> Scanned | None:
        """The files' content, if they are not ECGs and so need no preparing."""
        return None

    def divide(self, dataset: Dataset, config: Config) -> Division:
        raise NotImplementedError

    def survey(self, dataset: Dataset, config: Config) -> tuple[int, list[Skipped], list[str]]:
        """How many records training could use, those that it would leave out, and its notes."""
        parts, left_out, notes, *_ = self.divide(dataset, config)
        return len({m.id for m in (*parts.train, *parts.validation, *parts.test)}), left_out, notes

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        """Dummy examples for timing, from unlabelled records. They cost as much as real ones."""
        raise NotImplementedError

    def lead_step(self) -> str:
        """The sentence on lead selection in an export's description."""
        return (
            f"Take the leads {', '.join(self.preprocess.leads)} in this order, in mV. Two limb "
            "leads give the others: III = II - I, aVR = -(I + II) / 2, aVL = I - II / 2, "
            f"aVF = II - I / 2. {_MISSING[self.preprocess.missing_leads]}"
        )

    def export_steps(self) -> Iterator[str]:
        """The export's description of each step from conditioned signal to joined outputs."""
        raise NotImplementedError

    def _scale_step(self, what: str) -> str:
        settings = self.preprocess
        spares_flat = bool(settings.erase or settings.missing_leads == "zero")
        scale = _SCALES[settings.normalize].format(what)
        return scale + " Leads of zeros have no part in the scale." * spares_flat

    def _slice_step(self, rule: str) -> str:
        settings = self.preprocess
        return _SLICES[rule].format(length=settings.slice_length, count=settings.block_slices)


def member(dataset: Dataset, name: str, **more: Any) -> Member:
    entry, names = dataset.entries[name], list(dataset.card.classes)
    classes = tuple(names[index] for index in dataset.classes[name])
    return Member(
        id=name, patient=entry.patient, fingerprint=entry.fingerprint, classes=classes, **more
    )


def absent(text: str, present: Iterable[int], names: Sequence[str]) -> list[str]:
    """A note on the classes that are not `present`, if there are any."""
    missing = [names[index] for index in sorted(set(range(len(names))) - set(present))]
    return [f"{text} {some(missing, 9)}"] if missing else []
