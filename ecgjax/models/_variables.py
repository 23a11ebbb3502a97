"""Initialising a model's variables."""

from typing import Any

import jax
import jax.numpy as jnp

from ecgjax.nn._platform import tracing_for

Variables = dict[str, Any]
Network = Any  # a built-in Linen module, or an adapter with the same `init` and `apply`

META = "meta"  # the layer on the covariates, in the models that have one
HEAD = "head"  # every model's last layer has this name


def init_variables(
    model: Network, key: jax.Array, shape: tuple[int, ...], covariates: int = 0
) -> Variables:
    """Initial variables for one example's `shape`. With 0 `covariates`, `meta` is None."""
    meta = jnp.zeros((1, covariates)) if covariates else None
    with tracing_for("any"):  # the outputs are dropped, so plain implementations suffice
        return dict(model.init(key, jnp.zeros((1, *shape)), meta))
