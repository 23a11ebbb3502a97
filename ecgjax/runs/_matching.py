"""Matching named arrays to a model's variables, by path and from PyTorch's layout."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax.models._variables import HEAD, Variables
from ecgjax.runs._checkpoints import named_leaves
from ecgjax.runs._weight_files import Arrays

_LEAVES = {"weight": ("kernel", "scale"), "running_mean": ("mean",), "running_var": ("var",)}
_UNUSED = "num_batches_tracked"


class Matched(NamedTuple):
    weights: Arrays  # by their dotted path in the model's variables
    sources: dict[str, str]  # the name that each of those had
    skipped: list[str]
    new: list[str]

    def __str__(self) -> str:
        lists = {"skipped": self.skipped, "left new": self.new}
        more = (f"{what} {len(names)} ({some(names, 3)})" for what, names in lists.items() if names)
        return ", ".join([f"loaded {len(self.weights)} arrays", *more])

    def rows(self) -> list[tuple[str, str, str]]:
        """(variable, source, status) for every array of both sides."""
        return [
            *((name, source, "loaded") for name, source in self.sources.items()),
            *(("", source, "skipped") for source in self.skipped),
            *((name, "", "new") for name in self.new),
        ]


def match(
    arrays: Arrays, like: Variables, renames: Mapping[str, str], only: Sequence[str] = ()
) -> Matched:
    """Find each array's place in `like`. A head of another shape is skipped, any other refused."""
    leaves = named_leaves(like)
    places = {name.partition(".")[2]: name for name in leaves}
    for prefix in only:
        if not any(_is_below(path, prefix) for path in places):
            layers = dict.fromkeys(path.rpartition(".")[0] for path in places)
            raise EcgjaxError(f"the model has no layer {prefix}; {suggest(prefix, layers)}")
    weights: Arrays = {}
    sources: dict[str, str] = {}
    for source, array in arrays.items():
        layer, dot, leaf = renamed(source, renames).rpartition(".")
        paths = (layer + dot + name for name in (*_LEAVES.get(leaf, ()), leaf))
        path = next(filter(places.__contains__, paths), None)
        if path is None or (only and not any(_is_below(path, prefix) for prefix in only)):
            continue
        if (name := places[path]) in sources:
            raise EcgjaxError(f"both {sources[name]} and {source} become {path}; map one elsewhere")
        if leaf == "weight" and path.endswith("kernel") and array.ndim > 1:
            array = np.moveaxis(array, (0, 1), (-1, -2))  # from (out, in, *taps)
        if _long_axes(array.shape) == _long_axes(shape := leaves[name].shape):
            weights[name], sources[name] = _checked(source, array, leaves[name]), source
        elif not _is_below(path, HEAD):
            raise EcgjaxError(
                f"{source} gives the shape {array.shape}, and {path} has {shape}; correct the "
                "model's options or train.init_map"
            )
    if not weights:
        raise EcgjaxError(
            f"none of its arrays ({some(list(arrays), 3)}) is one of the model's "
            f"({some(list(places), 3)}); rename them with train.init_map"
        )
    used = set(sources.values())
    skipped = [name for name in arrays if name not in used and not name.endswith(_UNUSED)]
    return Matched(weights, sources, skipped, [name for name in leaves if name not in weights])


def renamed(name: str, renames: Mapping[str, str]) -> str:
    """Drop a Flax collection, and replace whole parts of a dotted name, the longest first.

    >>> renamed("module.layer1.0.bn1.bias", {"module": "", "layer1.0": "block1", "bn1": "norm1"})
    'block1.norm1.bias'
    """
    name = re.sub(r"^(params|batch_stats)\.", "", name)
    if renames:
        parts = "|".join(map(re.escape, sorted(renames, key=len, reverse=True)))
        name = re.sub(rf"(?<![^.])({parts})(?![^.])", lambda found: renames[found[0]], name)
    return ".".join(filter(None, name.split(".")))


def _checked(source: str, array: np.ndarray, like: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "SUO" or not np.isfinite(array := array.astype(like.dtype)).all():
        raise EcgjaxError(f"{source} has values that are no finite numbers; save it again")
    return array.reshape(like.shape)


def _is_below(path: str, prefix: str) -> bool:
    return f"{path}.".startswith(f"{prefix}.")


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
