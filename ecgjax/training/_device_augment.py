"""Augmentation inside the step: a user's function, and `augment.on_device` for `RecordSlices`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Augment, Preprocess
from ecgjax.signal._augment import perturb
from ecgjax.signal._keyed import KeyedRandom
from ecgjax.tasks._objective import Batch

Augmentation = Callable[[jax.Array, jax.Array], jax.Array]

_RAW_KEYS = ("signal", "seed", "inside", "live", "scale")  # see `Slicer.in_millivolts`


def finish(batch: Batch, augment: Augment, settings: Preprocess) -> Batch:
    """Augment and normalise a batch. Each row has a seed, so sharding changes no draw."""

    def augment_row(
        signal: jax.Array, seed: jax.Array, inside: jax.Array, live: jax.Array, scale: jax.Array
    ) -> jax.Array:
        time, rng = jnp.arange(len(signal))[:, None], KeyedRandom(jax.random.key(seed))
        is_inside = (time >= inside[0]) & (time < inside[1])
        signal = perturb(signal * live[None], settings.fs, augment, rng) * live[None]
        is_centred = settings.normalize == "center"
        centre = signal.mean(axis=0, keepdims=True, where=is_inside) if is_centred else scale[0]
        return (signal - centre) / scale[1] * is_inside

    with jax.default_matmul_precision("highest"):
        signals = jax.vmap(augment_row)(*(batch[key] for key in _RAW_KEYS))
    return {key: x for key, x in batch.items() if key not in _RAW_KEYS} | {"signal": signals}


def augmented(function: Augmentation, signals: jax.Array, keys: jax.Array) -> jax.Array:
    result = jax.vmap(function)(signals, keys)
    if getattr(result, "shape", None) != signals.shape:
        raise EcgjaxError(
            f"augment: must return an array of its input's shape {signals.shape[1:]}; it gets "
            "one example and a key"
        )
    return result.astype(signals.dtype)
