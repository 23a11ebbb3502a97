"""A disk cache of built-in models' traces, which saves a third of a short `predict` command."""

import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
from flax.traverse_util import flatten_dict, unflatten_dict

from ecgjax.models._custom import CustomModel
from ecgjax.models._variables import Network, Variables, init_variables
from ecgjax.runtime._compile_cache import cached_trace, is_cache_enabled


def _is_cacheable(model: Network) -> bool:
    """Whether the cache is on and the model is built in, so that its repr identifies it."""
    return is_cache_enabled() and not isinstance(model, CustomModel)


@lru_cache(maxsize=8)  # an ensemble's members are traced once
def shapes_of_variables(model: Network, shape: tuple[int, ...], covariates: int) -> Variables:
    def trace() -> Variables:
        return jax.eval_shape(lambda: init_variables(model, jax.random.key(0), shape, covariates))

    def as_json() -> bytes:
        leaves = flatten_dict(trace()).items()
        return json.dumps([(path, x.shape, x.dtype.name) for path, x in leaves]).encode()

    if not _is_cacheable(model):
        return trace()
    leaves = json.loads(cached_trace(("variables", model, shape, covariates), as_json))
    return unflatten_dict({tuple(p): jax.ShapeDtypeStruct(*spec) for p, *spec in leaves})


def traced_once(function: Callable[..., Any], model: Network, key: object) -> Callable[..., Any]:
    """`function`, which runs `model` on one device, with a cached trace. `key` identifies it."""

    def call(*arguments: Any) -> Any:
        if not _is_cacheable(model) or jax.local_device_count() > 1:
            return function(*arguments)
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)

        def export() -> bytes:
            return bytes(jax.export.export(jax.jit(function))(*like).serialize())

        stored = cached_trace((key, model, like), export)
        return jax.export.deserialize(bytearray(stored)).call(*arguments)

    return call
