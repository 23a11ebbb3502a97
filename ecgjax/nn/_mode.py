"""The settings of one forward pass. None changes the structure of the variables."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from ecgjax.nn._platform import is_for

M = TypeVar("M", bound=nn.Module)

MOMENTS = "moments"  # batch norm statistics; recomputing them would take an all-reduce
_KEEP_MOMENTS = jax.checkpoint_policies.save_only_these_names(MOMENTS)
CONVOLVED = "convolved"
_KEEP_CONVOLVED = jax.checkpoint_policies.save_only_these_names(MOMENTS, CONVOLVED)
_REMAT_MIN_ACTIVATIONS = 2**22  # activations that no CPU's cache holds


class Mode(struct.PyTreeNode):
    """What the trainer passes to a model in place of `train=True`, and models pass to layers.

    Attributes:
        train: whether to use batch statistics and dropout.
        dropout: a dropout rate that overrides the model's. It may be traced.
        dtype: of the activations. Layers follow their input's; weights stay float32.
        remat: whether blocks recompute their activations for the gradient.
        axis_name: the `pmap` or `shard_map` axis that the batch is sharded along.
    """

    train: bool = struct.field(pytree_node=False)
    dropout: Any = None
    dtype: str = struct.field(pytree_node=False, default="float32")
    remat: bool = struct.field(pytree_node=False, default=False)
    axis_name: str | None = struct.field(pytree_node=False, default=None)

    def block(self, module: type[M]) -> type[M]:
        """The class `module`, under `nn.remat` if `remat` is set."""
        return nn.remat(module, policy=_KEEP_MOMENTS) if self.remat else module


def lean_block(mode: Mode, module: type[M], x: jax.Array) -> type[M]:
    """Like `mode.block`, but on a CPU a large block saves only its convolutions' outputs.

    The operations between them are rematerialised, which is no slower than reading from memory.
    """
    if is_for("cpu") and mode.train and not mode.remat and x.size >= _REMAT_MIN_ACTIVATIONS:
        return nn.remat(module, policy=_KEEP_CONVOLVED)
    return mode.block(module)


def apply_each(
    blocks: Iterable[Callable[..., jax.Array]], inputs: Iterable[jax.Array], mode: Mode
) -> list[jax.Array]:
    """Apply independent blocks, each to its input.

    Independent all-reduces can deadlock CPU hosts. So on several devices, each block's input gets
    a dummy dependence on the previous block's output.
    """
    outputs, previous = [], jnp.zeros(0, jnp.float32)
    for block, x in zip(blocks, inputs, strict=True):
        outputs.append(previous := block(after(previous, x, mode), mode))
    return outputs


def after(earlier: jax.Array, x: jax.Array, mode: Mode) -> jax.Array:
    """`x`, which on several devices waits for `earlier` and so for the all-reduces behind that."""
    return x + 0 * earlier.sum().astype(x.dtype) if mode.axis_name else x


def row_keys(key: jax.Array, rows: int, mode: Mode) -> jax.Array:
    """A key for each of this device's rows of the batch, which is the same for any sharding."""
    first = jax.lax.axis_index(mode.axis_name) * rows if mode.axis_name else 0
    return jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(rows))


def as_mode(train: Any, dropout: float) -> Mode:
    """A model's `train` argument as a Mode, whose `dropout` is None if nothing is dropped."""
    mode = train if isinstance(train, Mode) else Mode(bool(train))
    if mode.train and mode.dropout is None and dropout:
        return mode.replace(dropout=dropout)
    return mode
