"""The cases of an evaluation, each with one prediction: whole records, or annotated beats."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import cast

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._classes import NO_CLASS, Classes
from ecgjax.data._dataset import Dataset
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.evaluation._ensemble import require_one_grid
from ecgjax.evaluation._records import Records
from ecgjax.evaluation.scoring._evaluation import truth_of, unknown_of
from ecgjax.io._skipped import Skipped
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import map_over_hosts
from ecgjax.signal._context import roughness_per_beat
from ecgjax.tasks.units._beats import Beats
from ecgjax.tasks.units._unit import Case

Reader = Callable[[Dataset, str], Case]


@dataclass(frozen=True)
class Cases:
    owners: list[str]  # each case's record id
    samples: list[int] | None  # each beat's sample index in its record
    truth: Mapping[int, Classes]  # by row, for the cases that can be scored
    read: Callable[[Preprocess, Sequence[int], Reader], Iterator[Case]]
    skipped: list[Skipped]  # records
    unscored: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unknown: Mapping[int, Classes] = field(default_factory=dict)
    adjust: Callable[[np.ndarray], np.ndarray] = lambda members: members  # needs `read` first


def record_cases(runs: Sequence[Run], records: Records) -> Cases:
    dataset, names = records.dataset, records.names
    truth = truth_of(names, {name: dataset.classes[name] for name in dataset.labelled})

    def read(settings: Preprocess, rows: Sequence[int], reader: Reader) -> Iterator[Case]:
        return (reader(records.datasets[settings], names[row]) for row in rows)

    unscored = dataset.unlabelled(names) if truth else []
    unknown = unknown_of(names, dataset.unknown)
    return Cases(names, None, truth, read, records.skipped, unscored, unknown=unknown)


def beat_cases(runs: Sequence[Run], records: Records) -> Cases:
    require_one_grid(runs)
    unit = cast(Beats, runs[0].task.unit)
    beats = BeatSet(records.dataset, records.names, unit.settings)
    members = {member.id: member for member in records.members}
    positions = [
        (name, row)
        for name, marks in beats.marks.items()
        for row in marks.rows(members[name].beats if name in members else ()).tolist()
    ]
    if not positions:
        cause = beats.skipped[0].reason if beats.skipped else "its beats have moved since training"
        raise EcgjaxError(
            f"{records.description}: no annotated beats ({cause}); for recordings without "
            "annotations use `ecgjax analyze`"
        )

    roughness = np.zeros(len(positions))

    def read(_: Preprocess, rows: Sequence[int], reader: Reader) -> Iterator[Case]:
        for name, group in groupby(rows, lambda row: positions[row][0]):
            cases = list(group)
            wanted = [positions[row][1] for row in cases]
            inputs = beats.inputs(name, beats.marks[name].rows(), reader(beats.dataset, name))
            if unit.settings.normal_boost:
                rhythm = inputs.meta if unit.settings.memory else None
                roughness[cases] = roughness_per_beat(inputs.signal, rhythm)[wanted]
            yield from zip(inputs.signal[wanted], inputs.meta[wanted], strict=True)

    def adjust(members: np.ndarray) -> np.ndarray:
        (shared,) = map_over_hosts(range(len(positions)), lambda rows: roughness[None, rows])
        return unit.favour_normal(members, shared) if unit.settings.normal_boost else members

    classes = [int(beats.marks[name].classes[row]) for name, row in positions]
    truth = {row: (index,) for row, index in enumerate(classes) if index != NO_CLASS}
    warnings = []
    if others := len(positions) - len(truth):
        warnings.append(f"{others} beat(s) have none of the classes, and are not scored")
    known = [name for name in beats.marks if name in members]
    if changed := [n for n in known if beats.marks[n].digest != members[n].annotations]:
        warnings.append(f"annotations changed since training: {some(changed)}")
    return Cases(
        owners=[name for name, _ in positions],
        samples=[int(beats.marks[name].samples[row]) for name, row in positions],
        truth=truth,
        read=read,
        skipped=[*records.skipped, *beats.skipped],
        warnings=warnings,
        adjust=adjust,
    )
