"""A model's first variables."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

Variables = dict[str, Any]

HEAD = "head"  # every model's last layer has this name


def init_variables(model: nn.Module, key: jax.Array, shape: tuple[int, ...]) -> Variables:
    """`shape` is one example's: (time, lead), or a Block's (time, lead, slice)."""
    meta_size = getattr(model, "META_SIZE", 2)
    return dict(model.init(key, jnp.zeros((1, *shape)), jnp.zeros((1, meta_size))))
