"""What all model families share: argument types, input handling and last layers."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real
from pydantic import Field, PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode

Signal = Real[ArrayLike, "batch time lead *slice"]
# Scaled age and sex, or a beat's rhythm. 0, like None, means unknown.
Meta = Real[ArrayLike, "batch meta"] | None
Logits = Float[Array, "batch classes"]
Denoised = Float[Array, "batch time lead"]

Rate = Annotated[float, Field(ge=0, lt=1)]
Sizes = Annotated[tuple[PositiveInt, ...], Field(min_length=1)]
Triple = tuple[PositiveInt, PositiveInt, PositiveInt]
Options = dict[str, Any]
Presets = dict[str, Options]

HEAD_INIT = nn.initializers.normal(0.002)  # so that the initial logits are the last layer's bias
EXPOSED = "exposed"  # the Flax collection of `expose`


def as_signal(signal: Signal, mode: Mode, blocks: bool = False) -> Array:
    x = jnp.asarray(signal, mode.dtype)
    if x.ndim == 4 and not blocks:
        raise EcgjaxError(
            "this model takes (batch, time, lead), and no Blocks; choose a block_ model, or "
            "another preprocess.slicing"
        )
    if x.ndim not in (3, 4):
        raise EcgjaxError(f"signal has shape {x.shape}; give (batch, time, lead)")
    return x


def compressed(x: Array, strength: float) -> Array:
    """Compress amplitudes beyond 1 / `strength` like a square root, so small waves count."""
    return x * jax.lax.rsqrt(jnp.sqrt(1 + jnp.square(strength * x)))


def expose(module: nn.Module, name: Literal["steps", "pooled"], features: Array) -> None:
    """Offer pretraining the features before the pooling, (step, channel, batch), or after it."""
    if not module.is_initializing():
        module.sow(EXPOSED, name, features)


def each_lead(
    signal: Signal, mode: Mode, denoise: Callable[[Float[Array, "time 1 row"]], Array]
) -> Denoised:
    """Apply `denoise` to every lead separately, as a row of the batch."""
    x = as_signal(signal, mode)
    y = denoise(x.transpose(1, 0, 2).reshape(x.shape[1], 1, -1))
    return y.reshape(x.shape[1], len(x), -1).transpose(1, 0, 2).astype(jnp.float32)


def with_patient(
    features: Float[Array, "batch feature"], meta: Meta, width: int
) -> Float[Array, "batch joined"]:
    """Append a dense layer on age and sex to the features, unless its `width` is 0."""
    if not width:
        return features
    patient = jnp.zeros((len(features), 2)) if meta is None else jnp.asarray(meta, jnp.float32)
    return jnp.concatenate([features, nn.relu(nn.Dense(width, name="meta")(patient))], axis=1)


def two_layer_head(model: Any, features: Array, meta: Meta, mode: Mode) -> Logits:
    """The recurrent families' head. `model` has `meta_features`, `hidden` and `num_classes`."""
    features = drop(model, features.reshape(len(features), -1).T, mode).T
    hidden = nn.Dense(model.hidden, name="hidden")(
        with_patient(features, meta, model.meta_features)
    )
    return nn.Dense(model.num_classes, name="head")(nn.relu(hidden))
