"""Annotated beats, alone or in their context."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ecgjax.config import _task_keys as keys
from ecgjax.config._schema import Config
from ecgjax.config._validation import dotted
from ecgjax.data._classes import NO_CLASS, Classes, Truth
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, require_usable
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._batches import BeatExamples
from ecgjax.data.beats._splits import split_beats
from ecgjax.data.pipeline._examples import Examples
from ecgjax.io._annotations import Mark, write_annotations
from ecgjax.io._skipped import Skipped
from ecgjax.signal._context import RHYTHM_SIZE, VIEWS
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.tasks._parts import Member, Parts
from ecgjax.tasks.units._noise import noise_members, separate_noise
from ecgjax.tasks.units._unit import (
    META_STEP,
    PERSON,
    Case,
    Division,
    Encode,
    HeldOut,
    Unit,
    absent,
    member,
)

_BY_BEAT = "the split is by beat, so every patient is trained on and scores flatter the model"
_ROUGH = 0.06  # the roughness at which the odds of a normal beat double


@dataclass(frozen=True)
class Beats(Unit):
    settings: keys.Beats

    IS_ANNOTATED: ClassVar[bool | None] = True

    @property
    def shape(self) -> tuple[int, ...]:
        time, leads = super().shape
        return time, leads * (VIEWS if self.settings.context else 1)

    @property
    def covariates(self) -> tuple[str, ...]:
        return ("rhythm",) * RHYTHM_SIZE if self.settings.context else PERSON

    @property
    def grid(self) -> dict[str, Any]:
        cut = self.settings.model_dump(include={"before", "context", "memory", "drop_annotations"})
        return dotted({"preprocess": self.preprocess.model_dump(), "beats": cut})

    def favour_normal(self, members: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        """Apply `beats.normal_boost` to (member, beat, class). The members' mean sums to 1."""
        boosted, limit = members.astype(float), self.settings.normal_boost or 0
        boosted[..., 0] *= 1 + np.minimum((roughness / _ROUGH) ** 4, limit)
        return boosted / boosted.mean(axis=0).sum(axis=1, keepdims=True)

    def divide(self, dataset: Dataset, config: Config) -> Division:
        settings, classes = self.settings, list(dataset.card.classes)
        files, candidates, left_out = separate_noise(dataset, config, settings.noise)
        noise = Artefacts(files, self.preprocess) if files else None
        beats = BeatSet(dataset, candidates, settings)
        marks = {name: m for name, m in beats.marks.items() if (m.classes != NO_CLASS).any()}
        others = [Skipped(n, "has no beat of a class") for n in beats.marks if n not in marks]
        require_usable(marks, left_out := [*beats.skipped, *others, *left_out])

        chosen: dict[str, dict[str, Any]]
        if settings.split_by == "beat":
            chosen, notes = split_beats(marks, config.split, settings.most_per_class), [_BY_BEAT]
        else:  # stratified by each record's commonest class but the first, which is the normal one
            kinds = {
                name: int(np.bincount(m.classes[m.classes > 0], minlength=1).argmax())
                for name, m in marks.items()
            }
            ids, crossing, notes = by_patient(dataset, config, kinds)
            chosen = {part: dict.fromkeys(ids[part], np.zeros(0, int)) for part in ids}
            left_out += crossing

        members: dict[str, Any] = {}
        for part, records in chosen.items():
            members[part] = tuple(
                member(dataset, name, annotations=marks[name].digest, beats=tuple(at.tolist()))
                for name, at in records.items()
            )
            rows = _rows(beats, members[part])
            present = {index for name in rows for index in marks[name].classes[rows[name]]}
            notes += absent(f"the {part} part has no beat of", present, classes) if rows else []
        parts = Parts(**members, noise=noise_members(noise))
        return Division(
            parts,
            left_out,
            notes + dataset.doubts(list(marks)),
            lambda encode, *_: BeatExamples(
                beats, _rows(beats, parts.train), config, encode, noise
            ),
            lambda: _held_out(beats, parts.validation),
        )

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        """Dummy beats for timing. SMOTE and simulation add no cost per batch, and are left out."""
        symbols = [(*more, name)[0] for name, more in dataset.card.classes.items()]
        for name, entry in dataset.entries.items():
            places = range(0, entry.samples, round(self.preprocess.fs))[1:]
            marks = [Mark(place, symbols[i % len(symbols)]) for i, place in enumerate(places)]
            file = dataset.files[name].with_suffix(f".{dataset.card.annotations}")
            write_annotations(file, marks, self.preprocess.fs)
        plain = self.settings.model_copy(update={"oversample": 0, "simulate": 0})
        beats = BeatSet(dataset, dataset.entries, plain)
        return BeatExamples(beats, {n: m.rows() for n, m in beats.marks.items()}, config, encode)

    def export_steps(self) -> Iterator[str]:
        yield (
            f"Cut {self.preprocess.slice_length} samples for each beat, from "
            f"{self.settings.before} before its R peak. Beyond the record's ends, repeat its first "
            "and last sample."
        )
        if self.settings.context:
            yield (
                "Centre and level the beats, and add their context to signal and meta, as ecgjax's "
                "signal/_beats.py and signal/_context.py do."
            )
        yield from (self._scale_step("each beat"), *[META_STEP] * (not self.settings.context))
        if cap := self.settings.normal_boost:
            yield (
                f"Multiply the first class's probability by 1 + min((r / {_ROUGH}) ** 4, {cap:g}) "
                "and normalise again, where r is roughness() in signal/_context.py."
            )


def _rows(beats: BeatSet, members: Sequence[Member]) -> dict[str, np.ndarray]:
    """For each record, the indices of its beats in the split that have a class."""
    rows = {record.id: beats.marks[record.id].rows(record.beats) for record in members}
    return {name: at[beats.marks[name].classes[at] != NO_CLASS] for name, at in rows.items()}


def _held_out(beats: BeatSet, members: Sequence[Member]) -> HeldOut:
    cases: list[Case] = []
    classes: list[Classes] = []
    for name, rows in _rows(beats, members).items():
        cases += zip(*beats.inputs(name, rows), strict=True)
        classes += [(index,) for index in beats.marks[name].classes[rows].tolist()]
    return HeldOut(len(cases), cases.__getitem__, Truth(classes))
