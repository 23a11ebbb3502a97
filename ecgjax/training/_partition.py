"""Which records each kind of task can use, and how it divides them into parts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Beats, Config, Denoise
from ecgjax.data._classes import NO_CLASS, Classes, strata
from ecgjax.data._dataset import Dataset
from ecgjax.data._splits import PARTS, UNLISTED, split_records
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._splits import split_beats
from ecgjax.io._skipped import Skipped
from ecgjax.runs._parts import Member, Parts
from ecgjax.simulate._noise import WINDOW_S, Noise, find_noise
from ecgjax.training._tasks import BeatTask, DenoisingTask, RecordTask, Task

_CROSSING = "the table puts its patient, or a copy of it, in a held-out part too"
_SEVERAL = "have several labels and train on the first; data.card=custom_multilabel takes all"
_BY_BEAT = "the split is by beat, so every patient is trained on and scores flatter the model"


class Division(NamedTuple):
    task: Task
    parts: Parts
    left_out: list[Skipped]
    notes: list[str]


def divide(dataset: Dataset, config: Config) -> Division:
    if config.beats:
        return _of_beats(dataset, config, config.beats)
    if config.denoise:
        return _of_signals(dataset, config, config.denoise)
    return _of_records(dataset, config)


def _of_records(dataset: Dataset, config: Config) -> Division:
    names, multilabel = list(dataset.card.classes), dataset.card.multilabel
    usable, unlisted = _listed(dataset, config, dataset.usable())
    classes = {name: dataset.classes[name] for name in usable}
    if not any(classes.values()):
        first = next(iter(dataset.entries))
        reason = dataset.ineligible.get(first) or dataset.why_no_class(first)
        raise EcgjaxError(
            f"no usable records, as none is labelled {some(names, 9)} ({first}: "
            f"{reason}); check data.card, and the Dx comments or "
            "label table"
        )
    spread = classes if multilabel else None
    ids, crossing, notes = _by_patient(dataset, config, strata(classes, multilabel), spread)
    for part, members in ids.items():
        present = [i for name in members for i in classes[name][: None if multilabel else 1]]
        notes += _absent(f"the {part} part has no record of", present, names) if members else []
    if negatives := [name for name, own in classes.items() if not own]:
        notes.append(f"{len(negatives)} record(s) count as having no class: {some(negatives)}")
    if dataset.card.classes_from_labels and not multilabel:
        several = [name for name, own in classes.items() if len(own) > 1]
        notes += [f"{len(several)} record(s) {_SEVERAL}: {some(several)}"] if several else []

    parts = Parts(**{part: tuple(_member(dataset, n) for n in own) for part, own in ids.items()})
    left_out = [*crossing, *unlisted, *dataset.left_out()]
    return Division(
        RecordTask(config, parts, dataset), parts, left_out, notes + dataset.doubts(usable)
    )


def _of_beats(dataset: Dataset, config: Config, settings: Beats) -> Division:
    candidates, left_out = _eligible(dataset, config)
    beats = BeatSet(dataset, candidates, settings)
    marks = {name: own for name, own in beats.marks.items() if (own.classes != NO_CLASS).any()}
    others = [Skipped(name, "has no beat of a class") for name in beats.marks if name not in marks]
    left_out = [*beats.skipped, *others, *left_out]
    _require_some(marks, left_out)

    chosen: dict[str, dict[str, Any]]
    if settings.split_by == "beat":
        chosen, notes = split_beats(marks, config.split, settings.most_per_class), [_BY_BEAT]
    else:  # stratified by each record's commonest class but the first, which is the normal one
        kinds = {
            n: int(np.bincount(m.classes[m.classes > 0], minlength=1).argmax())
            for n, m in marks.items()
        }
        ids, crossing, notes = _by_patient(dataset, config, kinds)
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
    parts = Parts(**members)
    return Division(
        BeatTask(config, parts, beats), parts, left_out, notes + dataset.doubts(list(marks))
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
    _require_some(usable, left_out)

    ids, crossing, notes = _by_patient(dataset, config, dict.fromkeys(usable, 0))
    parts = Parts(
        **{part: tuple(_member(dataset, name) for name in ids[part]) for part in PARTS},
        noise=tuple(
            Member(id=name, patient=None, fingerprint=value, classes=())
            for name, value in noise.fingerprints.items()
        ),
    )
    task = DenoisingTask(config, parts, dataset, settings, noise)
    return Division(task, parts, crossing + left_out, notes + dataset.doubts(usable))


def _listed(
    dataset: Dataset, config: Config, names: Sequence[str]
) -> tuple[list[str], list[Skipped]]:
    """A card that names its parts' records admits no others."""
    applies = config.split.given and dataset.card.parts
    unlisted = set(names) - set(dataset.parts) if applies else set()
    kept = [name for name in names if name not in unlisted]
    left_out = [Skipped(name, UNLISTED) for name in names if name in unlisted]
    if unlisted:
        _require_some(kept, left_out)
    return kept, left_out


def _eligible(
    dataset: Dataset, config: Config, without: Iterable[str] = ()
) -> tuple[list[str], list[Skipped]]:
    """For the tasks that need no label of a whole record."""
    barred = {*dataset.ineligible, *without}
    kept, unlisted = _listed(dataset, config, [n for n in dataset.entries if n not in barred])
    return kept, [
        *dataset.skipped,
        *(Skipped(*item) for item in dataset.ineligible.items()),
        *unlisted,
    ]


def _require_some(usable: Iterable[str], left_out: Sequence[Skipped]) -> None:
    if not list(usable):
        first = f" ({left_out[0].record}: {left_out[0].reason})" if left_out else ""
        raise EcgjaxError(f"no usable records{first}; check --data")


def _by_patient(
    dataset: Dataset,
    config: Config,
    stratum: Mapping[str, int],
    spread: Mapping[str, Classes] | None = None,
) -> tuple[dict[str, list[str]], list[Skipped], list[str]]:
    """The ids of each part, the records that are in none, and notes."""
    given = dataset.parts if config.split.given else None
    entries = [dataset.entries[name] for name in stratum]
    ids, notes = split_records(entries, stratum, config.split, given, spread)
    placed = {name for own in ids.values() for name in own}
    if given and dataset.card.parts:
        have = {name.rpartition("/")[2] for name in stratum}
        if absent := [n for own in dataset.card.parts.values() for n in own if n not in have]:
            notes.append(f"{len(absent)} record(s) of the card's parts are missing: {some(absent)}")
    return ids, [Skipped(name, _CROSSING) for name in stratum if name not in placed], notes


def _absent(text: str, present: Iterable[int], names: Sequence[str]) -> list[str]:
    absent = [names[index] for index in sorted(set(range(len(names))) - set(present))]
    return [f"{text} {some(absent, 9)}"] if absent else []


def _member(dataset: Dataset, name: str, **more: Any) -> Member:
    entry, names = dataset.entries[name], list(dataset.card.classes)
    own = tuple(names[index] for index in dataset.classes[name])
    return Member(
        id=name, patient=entry.patient, fingerprint=entry.fingerprint, classes=own, **more
    )
