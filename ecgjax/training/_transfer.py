"""Starting from another run's weights, and remembering which records those have seen."""

from typing import NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax._progress import warn
from ecgjax.models._variables import HEAD, Variables
from ecgjax.runs._checkpoints import named_leaves, shapes_of
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import run_folder
from ecgjax.tasks._parts import Member, Parts, seen_among

Weights = dict[str, np.ndarray]  # by dotted path


class Donor(NamedTuple):
    weights: Weights
    seen: tuple[Member, ...]


def open_donor(folder: str, run: Run) -> Donor:
    """Only its arrays are read, so a donor's own code never runs."""
    with about("train.init_from"):
        donor = Run.open(run_folder(folder))
        arrays, parts = donor.best.arrays(donor.best_step()), donor.parts
    theirs, ours = shapes_of(arrays), shapes_of(run.abstract_variables())
    body = [name for name in ours | theirs if not name.startswith(f"params.{HEAD}.")]
    for name in body:
        if theirs.get(name) != ours.get(name):
            raise EcgjaxError(
                f"train.init_from: {donor.name} has {name} of shape {theirs.get(name)}, and this "
                f"model {ours.get(name)}; give the recipe the same model options, and a last layer "
                f"of your own the name '{HEAD}'"
            )
    before, now = donor.config.preprocess, run.config.preprocess
    keys = ("leads", "fs", "band_hz", "normalize")
    if changed := [f"preprocess.{k}" for k in keys if getattr(before, k) != getattr(now, k)]:
        warn(f"{donor.name} was trained with another {', '.join(changed)}")
    if donor.unfinished():
        warn(f"{donor.name} has not finished training")
    seen = tuple(dict.fromkeys([*parts.train, *parts.validation, *parts.inherited]))
    return Donor({name: arrays[name] for name in body}, seen)


def with_weights(donor: Weights, fresh: Variables) -> Variables:
    leaves = [donor.get(name, leaf) for name, leaf in named_leaves(fresh).items()]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def leak_notes(parts: Parts) -> list[str]:
    return [
        f"{len(hits)} {part} record(s), or their patients, were seen by the run in "
        f"train.init_from, so their scores are too high: {some(hits)}"
        for part in ("validation", "test")
        if (hits := seen_among(getattr(parts, part), parts.inherited))
    ]
