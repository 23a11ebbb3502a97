"""A model's first variables."""

from typing import Any

import jax
import jax.numpy as jnp

from ecgjax.nn._platform import tracing_for

Variables = dict[str, Any]
Network = Any  # a Linen module of ours, or what has its `init` and `apply`

HEAD = "head"  # every model's last layer has this name


def init_variables(
    model: Network, key: jax.Array, shape: tuple[int, ...], covariates: int = 0
) -> Variables:
    """`shape` is one example's. Without a number of `covariates`, the model takes its usual."""
    meta = jnp.zeros((1, covariates)) if covariates else None
    with tracing_for("any"):  # the outputs are dropped, so the plainest forms do
        return dict(model.init(key, jnp.zeros((1, *shape)), meta))
