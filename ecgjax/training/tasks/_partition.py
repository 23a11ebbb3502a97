"""Which records each kind of task can use, and how it divides them into parts."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import some
from ecgjax.config._schema import Config
from ecgjax.config._task_keys import Beats, Denoise, Segment
from ecgjax.data._classes import NO_CLASS
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, listed, part_records, require_some
from ecgjax.data._splits import PARTS
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._splits import split_beats
from ecgjax.data.pipeline._targets import scales_of
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.io._skipped import Skipped
from ecgjax.runs._parts import Member, Parts
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._noise import WINDOW_S, Noise, find_noise
from ecgjax.training.tasks._kinds import BeatTask, DenoisingTask, RecordTask, SegmentationTask, Task

_SEVERAL = "have several labels and train on the first; data.card=custom_multilabel takes all"
_BY_BEAT = "the split is by beat, so every patient is trained on and scores flatter the model"


class Division(NamedTuple):
    task: Task
    parts: Parts
    left_out: list[Skipped]
    notes: list[str]
    scales: tuple[tuple[float, float], ...] = ()


def divide(dataset: Dataset, config: Config) -> Division:
    if config.beats:
        return _of_beats(dataset, config, config.beats)
    if config.segment:
        return _of_samples(dataset, config, config.segment)
    if config.denoise:
        return _of_signals(dataset, config, config.denoise)
    return (_of_numbers if config.regression else _of_records)(dataset, config)


def _of_records(dataset: Dataset, config: Config) -> Division:
    names, multilabel = list(dataset.card.classes), dataset.card.multilabel
    ids, left_out, notes = part_records(dataset, config)
    placed = {name for own in ids.values() for name in own}
    classes = {name: dataset.classes[name] for name in dataset.entries if name in placed}
    for part, members in ids.items():
        present = [i for name in members for i in classes[name][: None if multilabel else 1]]
        notes += _absent(f"the {part} part has no record of", present, names) if members else []
    if negatives := [name for name, own in classes.items() if not own]:
        notes.append(f"{len(negatives)} record(s) count as having no class: {some(negatives)}")
    if dataset.card.classes_from_labels and not multilabel:
        several = [name for name, own in classes.items() if len(own) > 1]
        notes += [f"{len(several)} record(s) {_SEVERAL}: {some(several)}"] if several else []

    parts = Parts(**{part: tuple(_member(dataset, n) for n in own) for part, own in ids.items()})
    return Division(
        RecordTask(config, parts, dataset), parts, left_out, notes + dataset.doubts(list(classes))
    )


def _of_numbers(dataset: Dataset, config: Config) -> Division:
    ids, left_out, notes = part_records(dataset, config)

    def member(name: str) -> Member:
        values = tuple(None if np.isnan(value) else value for value in dataset.values[name])
        return _member(dataset, name, values=values)

    parts = Parts(**{part: tuple(map(member, own)) for part, own in ids.items()})
    scales = scales_of(dataset, ids["train"])
    notes += dataset.doubts([name for own in ids.values() for name in own])
    return Division(RecordTask(config, parts, dataset), parts, left_out, notes, scales)


def _of_beats(dataset: Dataset, config: Config, settings: Beats) -> Division:
    noise, candidates, left_out = _beside_noise(dataset, config, settings.noise)
    beats = BeatSet(dataset, candidates, settings)
    marks = {name: own for name, own in beats.marks.items() if (own.classes != NO_CLASS).any()}
    others = [Skipped(name, "has no beat of a class") for name in beats.marks if name not in marks]
    left_out = [*beats.skipped, *others, *left_out]
    require_some(marks, left_out)

    chosen: dict[str, dict[str, Any]]
    if settings.split_by == "beat":
        chosen, notes = split_beats(marks, config.split, settings.most_per_class), [_BY_BEAT]
    else:  # stratified by each record's commonest class but the first, which is the normal one
        kinds = {
            n: int(np.bincount(m.classes[m.classes > 0], minlength=1).argmax())
            for n, m in marks.items()
        }
        ids, crossing, notes = by_patient(dataset, config, kinds)
        chosen = {part: dict.fromkeys(own, np.zeros(0, int)) for part, own in ids.items()}
        left_out += crossing

    members: dict[str, Any] = {}
    for part, own in chosen.items():
        members[part] = tuple(
            _member(dataset, name, annotations=marks[name].digest, beats=tuple(samples.tolist()))
            for name, samples in own.items()
        )
        present = {i for m in members[part] for i in marks[m.id].classes[marks[m.id].rows(m.beats)]}
        if own:
            notes += _absent(f"the {part} part has no beat of", present, list(dataset.card.classes))
    parts = Parts(**members, noise=_noise_members(noise))
    return Division(
        BeatTask(config, parts, beats, noise), parts, left_out, notes + dataset.doubts(list(marks))
    )


def _of_signals(dataset: Dataset, config: Config, settings: Denoise) -> Division:
    files = find_noise(settings.noise, dataset.files)
    noise = Noise(files, config.preprocess.fs, half=0)
    own = {name for name, path in dataset.files.items() if path in files.values()}
    candidates, left_out = _eligible(dataset, config, without=own)
    least = max(round(WINDOW_S * config.preprocess.fs), config.preprocess.slice_length)
    usable = [name for name in candidates if dataset.entries[name].samples >= least]
    short = f"shorter than a window of {least / config.preprocess.fs:g} s"
    left_out = [*(Skipped(name, short) for name in candidates if name not in usable), *left_out]
    require_some(usable, left_out)

    ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(usable, 0))
    parts = Parts(
        **{part: tuple(_member(dataset, name) for name in ids[part]) for part in PARTS},
        noise=_noise_members(noise),
    )
    task = DenoisingTask(config, parts, dataset, settings, noise)
    return Division(task, parts, crossing + left_out, notes + dataset.doubts(usable))


def _of_samples(dataset: Dataset, config: Config, settings: Segment) -> Division:
    noise, candidates, left_out = _beside_noise(dataset, config, settings.noise)
    labels = SampleLabels(dataset, candidates, settings)
    require_some(labels.of, left_out := [*labels.skipped, *left_out])
    ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(labels.of, 0))
    members = {
        part: tuple(_member(dataset, name, annotations=labels.digest(name)) for name in own)
        for part, own in ids.items()
    }
    parts = Parts(**members, noise=_noise_members(noise))
    task = SegmentationTask(config, parts, labels, noise)
    return Division(task, parts, crossing + left_out, notes + dataset.doubts(list(labels.of)))


def _beside_noise(
    dataset: Dataset, config: Config, names: Sequence[str]
) -> tuple[Artefacts | None, list[str], list[Skipped]]:
    files = find_noise(names, dataset.files)
    own = {name for name, path in dataset.files.items() if path in files.values()}
    return Artefacts(files, config.preprocess) if files else None, *_eligible(dataset, config, own)


def _noise_members(noise: Noise | Artefacts | None) -> tuple[Member, ...]:
    known = noise.fingerprints if noise else {}
    return tuple(
        Member(id=n, patient=None, fingerprint=own, classes=()) for n, own in known.items()
    )


def _eligible(
    dataset: Dataset, config: Config, without: Iterable[str] = ()
) -> tuple[list[str], list[Skipped]]:
    """For the tasks that need no label of a whole record."""
    barred = {*dataset.ineligible, *without}
    kept, unlisted = listed(dataset, config, [n for n in dataset.entries if n not in barred])
    return kept, [
        *dataset.skipped,
        *(Skipped(*item) for item in dataset.ineligible.items()),
        *unlisted,
    ]


def _absent(text: str, present: Iterable[int], names: Sequence[str]) -> list[str]:
    absent = [names[index] for index in sorted(set(range(len(names))) - set(present))]
    return [f"{text} {some(absent, 9)}"] if absent else []


def _member(dataset: Dataset, name: str, **more: Any) -> Member:
    entry, names = dataset.entries[name], list(dataset.card.classes)
    own = tuple(names[index] for index in dataset.classes[name])
    return Member(
        id=name, patient=entry.patient, fingerprint=entry.fingerprint, classes=own, **more
    )
