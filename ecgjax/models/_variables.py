"""A model's first variables."""

from typing import Any

import jax
import jax.numpy as jnp

from ecgjax.nn._platform import tracing_for

Variables = dict[str, Any]
Network = Any  # a Linen module of ours, or what has its `init` and `apply`

HEAD = "head"  # every model's last layer has this name


def init_variables(model: Network, key: jax.Array, shape: tuple[int, ...]) -> Variables:
    """`shape` is one example's: (time, lead), or a Block's (time, lead, slice)."""
    meta_size = getattr(model, "META_SIZE", 2)
    with tracing_for("any"):  # the outputs are dropped, so the plainest forms do
        return dict(model.init(key, jnp.zeros((1, *shape)), jnp.zeros((1, meta_size))))
