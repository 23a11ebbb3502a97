"""Transfer learning: the weights of a pretrained run or a file, and the records it has seen."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax._progress import warn
from ecgjax.models._variables import HEAD, META, Variables
from ecgjax.runs._checkpoints import named_leaves, shapes_of
from ecgjax.runs._matching import Matched, match
from ecgjax.runs._members import open_single
from ecgjax.runs._run import Run
from ecgjax.runs._weight_files import Arrays, is_weight_file, read_weight_file
from ecgjax.runtime._storage import location
from ecgjax.tasks._parts import Member, Parts, seen_among

_AFTER_META = ("params.hidden.kernel",)


class Pretrained(NamedTuple):
    matched: Matched
    seen: tuple[Member, ...]
    is_imported: bool  # see `Manifest.imported`


def open_pretrained(place: str, run: Run) -> Pretrained:
    """Read a file's weights, or a run's without its head. No custom code is executed."""
    settings, like = run.config.train, run.abstract_variables()
    with about("train.init_from"):
        if is_weight_file(path := location(place)):
            arrays = read_weight_file(path)
            with about(path):
                return Pretrained(
                    match(arrays, like, settings.init_map, settings.init_only), (), True
                )
        arrays = (source := open_single(place)).best.arrays(source.best_step())
        if settings.init_map or settings.init_only:
            head = [name for name in arrays if name.startswith(f"params.{HEAD}.")]
            trunk = {name: array for name, array in arrays.items() if name not in head}
            matched = match(trunk, like, settings.init_map, settings.init_only)
            matched.skipped.extend(head)
        else:
            matched = _whole_trunk(arrays, source, run)
    before, after = source.config.preprocess, run.config.preprocess
    keys = ("leads", "fs", "band_hz", "normalize")
    if changed := [f"preprocess.{k}" for k in keys if getattr(before, k) != getattr(after, k)]:
        warn(f"{source.name} was trained with another {', '.join(changed)}")
    if source.unfinished():
        warn(f"{source.name} has not finished training")
    return Pretrained(matched, source.seen, source.manifest.imported)


def _whole_trunk(arrays: Arrays, source: Run, run: Run) -> Matched:
    expected = shapes_of(run.abstract_variables())
    origins = _first_members(arrays, expected)
    saved = shapes_of(arrays := arrays | {name: arrays[x] for name, x in origins.items()})
    meta = f"params.{META}."
    old, new = (
        {n: x for n, x in shapes.items() if n.startswith(meta)} for shapes in (saved, expected)
    )
    keeps_meta = old == new and not (source.task.unit.encodings or run.task.unit.encodings)
    fresh = (f"params.{HEAD}.", meta)[: 2 - keeps_meta]
    trunk = {
        name: origins.get(name, name) for name in expected | saved if not name.startswith(fresh)
    }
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
                f"{source.name} has {name} of shape {saved.get(name)}, and this model "
                f"{expected.get(name)}; give the recipe the same model options, and a custom "
                f"model's last layer the name '{HEAD}', or take a part with train.init_only"
            )
    skipped, left = ([name for name in names if name not in trunk] for names in (saved, expected))
    return Matched({name: arrays[name] for name in trunk}, trunk, skipped, left)


def _first_members(arrays: Arrays, expected: Iterable[str]) -> dict[str, str]:
    """For each array of a further member, the same one of a pretrained run's only member."""
    if any(".member2." in name for name in arrays):
        return {}
    firsts = {name: re.sub(r"\.member\d+\.", ".member1.", name) for name in expected}
    return {name: first for name, first in firsts.items() if first != name and first in arrays}


def with_weights(pretrained: Arrays, fresh: Variables) -> Variables:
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
