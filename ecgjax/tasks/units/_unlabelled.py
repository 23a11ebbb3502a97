"""Whole records for pretraining, which need no label."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, listed, require_usable
from ecgjax.data._splits import patients_of
from ecgjax.data.pipeline._examples import Examples
from ecgjax.data.pipeline._slices import RecordSlices, SlicePairs
from ecgjax.io._skipped import Skipped
from ecgjax.tasks._parts import Parts
from ecgjax.tasks.units._records import NO_CACHE, Records
from ecgjax.tasks.units._unit import Case, Division, Encode, HeldOut, member

_MAX_VALIDATED, _MAX_VALIDATED_S = 2000, 10


@dataclass(frozen=True)
class Unlabelled(Records):
    IS_ANNOTATED: ClassVar[bool | None] = None

    def divide(self, dataset: Dataset, config: Config) -> Division:
        names, left_out = _usable(dataset)
        require_usable(names, left_out)
        names, unlisted = listed(dataset, config, names)
        ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(names, 0))
        return Division(
            Parts(**{part: tuple(member(dataset, name) for name in ids[part]) for part in ids}),
            [*crossing, *unlisted, *left_out],
            notes + dataset.doubts(names),
            lambda _, __, readers: _examples(dataset, ids["train"], config, readers),
            lambda: self._held_out(dataset, ids["validation"]),
        )

    def survey(self, dataset: Dataset, config: Config) -> tuple[int, list[Skipped], list[str]]:
        names, left_out = _usable(dataset)
        return len(names), left_out, dataset.doubts(names)

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        return _examples(dataset, list(dataset.entries), config, NO_CACHE)

    def _held_out(self, dataset: Dataset, names: list[str]) -> HeldOut:
        """One record of each patient, and the labelled ones first."""
        names = sorted(names, key=lambda name: name not in dataset.labelled)
        firsts = np.unique(patients_of([dataset.entries[x] for x in names]), return_index=True)[1]
        names = [names[index] for index in sorted(firsts)[:_MAX_VALIDATED]]
        truth, every = dataset.truth(names), tuple(range(len(dataset.card.classes)))
        unknown = [dataset.unknown[name] if name in dataset.labelled else every for name in names]
        length = max(round(_MAX_VALIDATED_S * self.preprocess.fs), self.preprocess.slice_length)

        def read(case: int) -> Case:
            signal, meta = dataset.read(names[case])
            return signal[:length], meta

        return HeldOut(len(names), read, truth._replace(unknown=unknown))


def _usable(dataset: Dataset) -> tuple[list[str], list[Skipped]]:
    names = [name for name in dataset.entries if name not in dataset.ineligible]
    return names, [*dataset.skipped, *(Skipped(*item) for item in dataset.ineligible.items())]


def _examples(dataset: Dataset, names: list[str], config: Config, readers: int) -> Examples:
    assert config.pretrain
    slices = RecordSlices if config.pretrain.objective == "jepa" else SlicePairs
    return slices(dataset, names, config, {}, readers)
