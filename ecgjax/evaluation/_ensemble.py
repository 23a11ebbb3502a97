"""Ensembles: opening several runs, running them, and combining their predictions."""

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
from ecgjax.tasks._covariates import Covariate
from ecgjax.tasks._task import Task
from ecgjax.tasks.units._unit import Case
from ecgjax.tasks.units._windows import without_meta

Combine = Literal["mean", "vote"]

SIMULATED_MODEL = "a model trained on simulated ECGs says nothing about real ones"


@dataclass(frozen=True)
class Group:
    """Ensemble members with the same preprocessing and architecture, which compile only once."""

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
    """Open each folder's runs, which must be of one kind of task. Every host must call this."""
    with together():
        runs = [run for x in given for run in ([x] if isinstance(x, Run) else open_members(x))]
        if not runs:
            raise EcgjaxError("no runs are given; name a run folder, or ptbxl")
        for run in runs[1:]:
            run.require(runs[0].task.kind, f"an ensemble with {runs[0].name}")
    return runs


def group_members(runs: Sequence[Run]) -> list[Group]:
    require_alike(runs)
    alike: dict[tuple[Task, Network], list[int]] = {}
    for index, run in enumerate(runs):
        alike.setdefault((run.task, without_dropout(run.model)), []).append(index)
    return [
        Group(at, task, model, Forward(model, task), stack([runs[i].best_variables() for i in at]))
        for (task, model), at in alike.items()
    ]


def require_alike(runs: Sequence[Run]) -> None:
    """Raise unless the runs can form an ensemble."""
    first = runs[0]
    for index, run in enumerate(runs):
        run.require(first.task.kind, f"an ensemble with {first.name}")
        if run.task.outputs != first.task.outputs:
            raise EcgjaxError(
                f"{run.name}: has classes {', '.join(run.manifest.classes)}, unlike "
                f"{first.name}; evaluate them apart"
            )
        if type(run.task.heads[0]) is not type(first.task.heads[0]):
            raise EcgjaxError(
                f"{run.name}: only one of it and {first.name} is multi-label; evaluate them apart"
            )
        if [x.KIND for x in run.task.outcomes] != [x.KIND for x in first.task.outcomes]:
            raise EcgjaxError(
                f"{run.name}: has other kinds of target than {first.name}; evaluate them apart"
            )
        if any(map(run.is_same, runs[:index])):
            raise EcgjaxError(f"{run.name}: is given twice and would count twice; give it once")


def covariate_kinds(runs: Sequence[Run]) -> dict[str, bool]:
    """The covariates that any of the runs takes, and whether each is a category."""
    kinds: dict[str, bool] = {}
    for run in runs:
        for covariate in run.task.unit.encodings:
            if (
                kinds.setdefault(covariate.name, is_category := bool(covariate.categories))
                != is_category
            ):
                raise EcgjaxError(
                    f"{run.name}: of it and {runs[0].name}, only one takes {covariate.name} as a "
                    "category; use them apart"
                )
    return kinds


def joint_meta(runs: Sequence[Run]) -> tuple[list[Covariate], list[slice]]:
    """One `meta` for all runs, and each run's columns of it. Where runs encode their covariates
    differently, as the folds of a cross-validation do, their encodings stand side by side."""
    distinct = list(dict.fromkeys(run.task.unit.encodings for run in runs))
    if distinct == [()]:
        return [], [slice(None)] * len(runs)
    if () in distinct:
        raise EcgjaxError("only some of the runs take [covariates]; use each run by itself")
    ends = np.cumsum([0, *(sum(x.width for x in encodings) for encodings in distinct)]).tolist()
    places = (distinct.index(run.task.unit.encodings) for run in runs)
    return [x for encodings in distinct for x in encodings], [
        slice(*ends[i : i + 2]) for i in places
    ]


def require_one_grid(runs: Sequence[Run]) -> None:
    """Raise unless all runs predict for the same beats or samples."""
    for run, (key, value) in product(runs[1:], runs[0].task.unit.grid.items()):
        if run.task.unit.grid[key] != value:
            raise EcgjaxError(f"{run.name}: has another {key} than {runs[0].name}; use them apart")


def run_warnings(
    runs: Sequence[Run], on_simulated: bool = False, names: Sequence[str] = ()
) -> list[str]:
    """Reasons to doubt the runs' predictions. Runs are named by `names`, or else by folder."""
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
    """Every member's outputs as (member, case, ...), for `count` cases preprocessed per group."""
    results = []
    for group in groups:
        outputs = []
        for prediction in group.forward(group.stacked, records(group.settings), count):
            outputs.append(prediction)
            on_case()
        results.append(np.stack(outputs, axis=1))
    return np.concatenate(results)[np.argsort([index for g in groups for index in g.members])]


def denoise(groups: Sequence[Group], signals: np.ndarray) -> np.ndarray:
    """Denoise (signal, time) arrays in mV, averaging over the members."""
    cases = [without_meta(signal[:, None]) for signal in signals]
    return predict_members(groups, lambda _: cases, len(cases)).mean(axis=0)[..., 0]


def segment(groups: Sequence[Group], signals: Mapping[Preprocess, np.ndarray]) -> np.ndarray:
    """Mean (time, lead, class) probabilities. `signals` is one record in each preprocessing."""
    return predict_members(groups, lambda key: [without_meta(signals[key])], 1).mean(axis=0)[0]


def answers(probabilities: np.ndarray, combine: Combine) -> np.ndarray:
    """Each record's predicted class from (member, record, class). Tied votes go by the mean.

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
    """The (member, class) decision thresholds, or None unless the task is multi-label."""
    return None if runs[0].thresholds is None else np.array([run.thresholds for run in runs])


def calibration_of(runs: Sequence[Run]) -> Calibration | None:
    """The calibration of the runs' mean probabilities, or None unless every run has one."""
    members = [run.calibration for run in runs if run.calibration]
    return Calibration.pooled(members) if len(members) == len(runs) else None


def choose(
    probabilities: np.ndarray, combine: Combine, thresholds: np.ndarray | None
) -> np.ndarray:
    """The predicted labels, as a (record, class) boolean mask.

    With `thresholds`, each class is decided independently. "mean" compares the mean probability
    with the mean threshold. "vote" takes the members' majority, and uses the mean on a tie.
    """
    if thresholds is None:
        return np.eye(probabilities.shape[2], dtype=bool)[answers(probabilities, combine)]
    by_mean = probabilities.mean(axis=0) >= thresholds.mean(axis=0)
    votes = 2 * (probabilities >= thresholds[:, None]).sum(axis=0) - len(probabilities)
    return by_mean if combine == "mean" else np.where(votes == 0, by_mean, votes > 0)


def prediction_text(chosen: np.ndarray, classes: Sequence[str]) -> str:
    return ";".join(compress(classes, chosen))
