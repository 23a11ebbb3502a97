"""What gets one answer each in an evaluation: whole records, or their annotated beats."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._task_keys import Beats
from ecgjax.data._classes import NO_CLASS, Classes
from ecgjax.data._dataset import Dataset
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.evaluation._records import Records
from ecgjax.evaluation.scoring._evaluation import truth_of, unknown_of
from ecgjax.io._skipped import Skipped
from ecgjax.runs._run import Run

Example = tuple[np.ndarray, np.ndarray]  # a conditioned signal, and its meta
Reader = Callable[[Dataset, str], Example]


@dataclass(frozen=True)
class Cases:
    owners: list[str]  # each one's record
    samples: list[int] | None  # where each beat is in its record
    truth: Mapping[int, Classes]  # by row, of those that can be scored
    read: Callable[[Preprocess, Sequence[int], Reader], Iterator[Example]]
    skipped: list[Skipped]  # records
    unscored: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unknown: Mapping[int, Classes] = field(default_factory=dict)


def record_cases(records: Records) -> Cases:
    dataset, names = records.dataset, records.names
    truth = truth_of(names, {name: dataset.classes[name] for name in dataset.labelled})

    def read(settings: Preprocess, rows: Sequence[int], reader: Reader) -> Iterator[Example]:
        return (reader(records.datasets[settings], names[row]) for row in rows)

    unscored = dataset.unlabelled(names) if truth else []
    unknown = unknown_of(names, dataset.unknown)
    return Cases(names, None, truth, read, records.skipped, unscored, unknown=unknown)


def beat_cases(runs: Sequence[Run], records: Records, settings: Beats) -> Cases:
    require_one_cut(runs)
    beats = BeatSet(records.dataset, records.names, settings)
    members = {member.id: member for member in records.members}
    places = [
        (name, row)
        for name, marks in beats.marks.items()
        for row in marks.rows(members[name].beats if name in members else ()).tolist()
    ]
    if not places:
        cause = beats.skipped[0].reason if beats.skipped else "its beats have moved since training"
        raise EcgjaxError(
            f"{records.description}: no annotated beats ({cause}); for recordings without "
            "annotations use `ecgjax analyze`"
        )

    def read(_: Preprocess, rows: Sequence[int], reader: Reader) -> Iterator[Example]:
        for name, own in groupby((places[row] for row in rows), lambda place: place[0]):
            wanted = np.array([row for _, row in own])
            yield from zip(*beats.inputs(name, wanted, reader(beats.dataset, name)), strict=True)

    classes = [int(beats.marks[name].classes[row]) for name, row in places]
    truth = {row: (index,) for row, index in enumerate(classes) if index != NO_CLASS}
    warnings = []
    if others := len(places) - len(truth):
        warnings.append(f"{others} beat(s) have none of the classes, and are not scored")
    known = [name for name in beats.marks if name in members]
    if changed := [n for n in known if beats.marks[n].digest != members[n].annotations]:
        warnings.append(f"annotations changed since training: {some(changed)}")
    return Cases(
        owners=[name for name, _ in places],
        samples=[int(beats.marks[name].samples[row]) for name, row in places],
        truth=truth,
        read=read,
        skipped=[*records.skipped, *beats.skipped],
        warnings=warnings,
    )


def require_one_cut(runs: Sequence[Run]) -> None:
    """The members of an ensemble of beat classifiers take the very same input."""

    def cut(run: Run) -> object:
        beats = run.config.beats
        return run.config.preprocess, beats and (
            beats.before,
            beats.context,
            beats.drop_annotations,
        )

    if other := next((run for run in runs if cut(run) != cut(runs[0])), None):
        raise EcgjaxError(f"{other.folder}: cuts other beats than {runs[0].folder}; use them apart")
