"""Several runs as one classifier."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Preprocess
from ecgjax.models._registry import options_of
from ecgjax.training._forward import Forward, stack
from ecgjax.training._run import Run
from ecgjax.training._step import Variables

Combine = Literal["mean", "vote"]


@dataclass(frozen=True)
class Group:
    """Members that share their preprocessing and architecture, and so one compiled program."""

    members: list[int]
    settings: Preprocess
    forward: Forward
    stacked: Variables


def group_members(runs: Sequence[Run]) -> list[Group]:
    first = runs[0]
    alike: dict[tuple[Preprocess, str], list[int]] = {}
    for index, run in enumerate(runs):
        if run.manifest.classes != first.manifest.classes:
            raise EcgjaxError(
                f"{run.folder}: has classes {', '.join(run.manifest.classes)}, unlike "
                f"{first.folder}; evaluate them apart"
            )
        if any(run.folder.samefile(other.folder) for other in runs[:index]):
            raise EcgjaxError(f"{run.folder}: is given twice and would count twice; give it once")
        # Dropout does nothing after training.
        architecture = repr((run.config.model.name, options_of(run.model) | {"dropout": 0}))
        alike.setdefault((run.config.preprocess, architecture), []).append(index)
    return [
        Group(
            members,
            settings,
            Forward(runs[members[0]].model, settings),
            stack([runs[index].best_variables() for index in members]),
        )
        for (settings, _), members in alike.items()
    ]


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
