"""Several runs as one model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from pathlib import Path
from typing import Literal

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Preprocess
from ecgjax.metrics._calibration import Calibration
from ecgjax.models._registry import without_dropout
from ecgjax.models._variables import Network, Variables
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._members import open_members
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import together
from ecgjax.tasks._task import Task
from ecgjax.tasks.units._unit import Case
from ecgjax.tasks.units._windows import without_meta

Combine = Literal["mean", "vote"]

SIMULATED_MODEL = "a model trained on simulated ECGs says nothing about real ones"


@dataclass(frozen=True)
class Group:
    """Members that share their preprocessing and architecture, and so one compiled program."""

    members: list[int]
    task: Task
    model: Network
    forward: Forward
    stacked: Variables

    @property
    def settings(self) -> Preprocess:
        return self.task.unit.preprocess

    def for_flat_leads(self) -> "Group":
        return replace(self, forward=self.forward.for_flat_leads())


def open_all(given: Iterable[Path | Run]) -> list[Run]:
    """The members of each folder, for one task. Every host makes the same call."""
    with together():
        runs = [r for own in given for r in ([own] if isinstance(own, Run) else open_members(own))]
        if not runs:
            raise EcgjaxError("no runs are given; name a run folder, or ptbxl")
        for run in runs[1:]:
            run.require(runs[0].task.kind, f"an ensemble with {runs[0].name}")
    return runs


def group_members(runs: Sequence[Run]) -> list[Group]:
    first = runs[0]
    alike: dict[tuple[Task, Network], list[int]] = {}
    for index, run in enumerate(runs):
        run.require(first.task.kind, f"an ensemble with {first.name}")
        if run.task.outputs != first.task.outputs:
            raise EcgjaxError(
                f"{run.name}: has classes {', '.join(run.manifest.classes)}, unlike "
                f"{first.name}; evaluate them apart"
            )
        if type(run.task.heads[0]) is not type(first.task.heads[0]):
            raise EcgjaxError(
                f"{run.name}: of it and {first.name}, one is multi-label; evaluate them apart"
            )
        if any(run.folder.samefile(other.folder) for other in runs[:index]):
            raise EcgjaxError(f"{run.name}: is given twice and would count twice; give it once")
        alike.setdefault((run.task, without_dropout(run.model)), []).append(index)
    return [
        Group(at, task, model, Forward(model, task), stack([runs[i].best_variables() for i in at]))
        for (task, model), at in alike.items()
    ]


def require_one_grid(runs: Sequence[Run]) -> None:
    """That the runs' outputs are for the same beats or samples."""
    for run, (key, value) in product(runs[1:], runs[0].task.unit.grid.items()):
        if run.task.unit.grid[key] != value:
            raise EcgjaxError(f"{run.name}: has another {key} than {runs[0].name}; use them apart")


def run_warnings(
    runs: Sequence[Run], on_simulated: bool = False, names: Sequence[str] = ()
) -> list[str]:
    """Reasons not to trust these runs' answers. Without `names`, they go by their folders."""
    named = zip(names or [str(run.folder) for run in runs], runs, strict=True)
    warnings = [f"{name} has not finished training" for name, run in named if run.unfinished()]
    if not on_simulated and any(run.manifest.simulated for run in runs):
        warnings.append(SIMULATED_MODEL)
    return warnings


def predict_members(
    groups: Sequence[Group],
    records: Callable[[Preprocess], Iterable[Case]],
    count: int,
    on_case: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """(member, case, ...), from `count` cases conditioned as each group asks."""
    results = []
    for group in groups:
        each = []
        for prediction in group.forward(group.stacked, records(group.settings), count):
            each.append(prediction)
            on_case()
        results.append(np.stack(each, axis=1))
    return np.concatenate(results)[np.argsort([index for g in groups for index in g.members])]


def denoise(groups: Sequence[Group], signals: np.ndarray) -> np.ndarray:
    """(signal, time) in mV, as the members' mean."""
    cases = [without_meta(signal[:, None]) for signal in signals]
    return predict_members(groups, lambda _: cases, len(cases)).mean(axis=0)[..., 0]


def segment(groups: Sequence[Group], signals: Mapping[Preprocess, np.ndarray]) -> np.ndarray:
    """(time, lead, class), as the members' mean. `signals` is one record, for each group."""
    return predict_members(groups, lambda of: [without_meta(signals[of])], 1).mean(axis=0)[0]


def answers(probabilities: np.ndarray, combine: Combine) -> np.ndarray:
    """One class per record from (member, record, class). A tied vote goes to the higher mean.

    >>> members = np.array([[[0.6, 0.4]], [[0.6, 0.4]], [[0.0, 1.0]]])
    >>> answers(members, "vote").tolist(), answers(members, "mean").tolist()
    ([0], [1])
    """
    mean = probabilities.mean(axis=0)
    if combine == "mean":
        return mean.argmax(axis=1)
    votes = np.eye(mean.shape[1], dtype=int)[probabilities.argmax(axis=2)].sum(axis=0)
    return np.where(votes == votes.max(axis=1, keepdims=True), mean, -1).argmax(axis=1)


def thresholds_of(runs: Sequence[Run]) -> np.ndarray | None:
    """(member, class), in a multi-label task."""
    return None if runs[0].thresholds is None else np.array([run.thresholds for run in runs])


def calibration_of(runs: Sequence[Run]) -> Calibration | None:
    """For their mean probabilities. None unless each has one."""
    members = [run.calibration for run in runs if run.calibration]
    return Calibration.pooled(members) if len(members) == len(runs) else None


def choose(
    probabilities: np.ndarray, combine: Combine, thresholds: np.ndarray | None
) -> np.ndarray:
    """(record, class): whether the class is in the answer.

    With `thresholds`, each class is decided by itself: by the mean probability against the mean
    threshold, or by the members' votes, and by the mean where those tie.
    """
    if thresholds is None:
        return np.eye(probabilities.shape[2], dtype=bool)[answers(probabilities, combine)]
    by_mean = probabilities.mean(axis=0) >= thresholds.mean(axis=0)
    votes = 2 * (probabilities >= thresholds[:, None]).sum(axis=0) - len(probabilities)
    return by_mean if combine == "mean" else np.where(votes == 0, by_mean, votes > 0)


def answer_text(chosen: np.ndarray, classes: Sequence[str]) -> str:
    return ";".join(compress(classes, chosen))
