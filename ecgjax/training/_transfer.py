"""Transfer learning: a pretrained run's weights, and the records that it has seen."""

from typing import NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax._progress import warn
from ecgjax.models._variables import HEAD, META, Variables
from ecgjax.runs._checkpoints import named_leaves, shapes_of
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import run_folder
from ecgjax.tasks._parts import Member, Parts, seen_among

Weights = dict[str, np.ndarray]  # by dotted path

_AFTER_META = ("params.hidden.kernel",)


class Pretrained(NamedTuple):
    weights: Weights
    seen: tuple[Member, ...]


def open_pretrained(folder: str, run: Run) -> Pretrained:
    """Read a pretrained run's weights, less its head. Its custom code is never executed."""
    with about("train.init_from"):
        source = Run.open(run_folder(folder))
        arrays, parts = source.best.arrays(source.best_step()), source.parts
    saved, expected = shapes_of(arrays), shapes_of(run.abstract_variables())
    meta = f"params.{META}."
    old, new = (
        {n: x for n, x in shapes.items() if n.startswith(meta)} for shapes in (saved, expected)
    )
    keeps_meta = old == new and not (source.task.unit.encodings or run.task.unit.encodings)
    fresh = (f"params.{HEAD}.", meta)[: 2 - keeps_meta]
    trunk = [name for name in expected | saved if not name.startswith(fresh)]
    old_width, new_width = (shapes.get(f"{meta}bias", (0,))[0] for shapes in (old, new))
    for name in trunk:
        was, now = saved.get(name, ()), expected.get(name, ())
        # A hidden layer after the covariates' features keeps only its rows for the signal's.
        if (
            not keeps_meta
            and name in _AFTER_META
            and was
            and now
            and (was[0] - old_width, *was[1:]) == (now[0] - new_width, *now[1:])
        ):
            arrays[name] = arrays[name][: was[0] - old_width]
        elif saved.get(name) != expected.get(name):
            raise EcgjaxError(
                f"train.init_from: {source.name} has {name} of shape {saved.get(name)}, and this "
                f"model {expected.get(name)}; give the recipe the same model options, and a custom "
                f"model's last layer the name '{HEAD}'"
            )
    before, after = source.config.preprocess, run.config.preprocess
    keys = ("leads", "fs", "band_hz", "normalize")
    if changed := [f"preprocess.{k}" for k in keys if getattr(before, k) != getattr(after, k)]:
        warn(f"{source.name} was trained with another {', '.join(changed)}")
    if source.unfinished():
        warn(f"{source.name} has not finished training")
    seen = tuple(dict.fromkeys([*parts.train, *parts.validation, *parts.inherited]))
    return Pretrained({name: arrays[name] for name in trunk}, seen)


def with_weights(pretrained: Weights, fresh: Variables) -> Variables:
    """`fresh` with the pretrained arrays. One with fewer rows replaces only the first rows."""

    def load(name: str, leaf: np.ndarray) -> np.ndarray:
        array = pretrained.get(name, leaf)
        return array if array.shape == leaf.shape else np.concatenate([array, leaf[len(array) :]])

    leaves = [load(name, leaf) for name, leaf in named_leaves(fresh).items()]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def leak_notes(parts: Parts) -> list[str]:
    return [
        f"{len(hits)} {split} record(s), or their patients, were seen by the run in "
        f"train.init_from, so their scores are too high: {some(hits)}"
        for split in ("validation", "test")
        if (hits := seen_among(getattr(parts, split), parts.inherited))
    ]
