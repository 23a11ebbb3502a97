"""Noise, gains and scaling inside the step, for `augment.on_device`."""

import jax
import jax.numpy as jnp

from ecgjax.config._data_keys import Augment, Preprocess
from ecgjax.signal._augment import perturb
from ecgjax.signal._keyed import KeyedRandom
from ecgjax.tasks._objective import Batch

_UNFINISHED = ("signal", "seed", "inside", "live", "scale")  # see `Slicer.in_millivolts`


def finish(batch: Batch, augment: Augment, settings: Preprocess) -> Batch:
    """Each row has its own seed, so it does not matter which device it is on."""

    def one(
        signal: jax.Array, seed: jax.Array, inside: jax.Array, live: jax.Array, scale: jax.Array
    ) -> jax.Array:
        time, rng = jnp.arange(len(signal))[:, None], KeyedRandom(jax.random.key(seed))
        is_inside = (time >= inside[0]) & (time < inside[1])
        signal = perturb(signal * live[None], settings.fs, augment, rng) * live[None]
        is_centred = settings.normalize == "center"
        centre = signal.mean(axis=0, keepdims=True, where=is_inside) if is_centred else scale[0]
        return (signal - centre) / scale[1] * is_inside

    with jax.default_matmul_precision("highest"):
        signals = jax.vmap(one)(*(batch[key] for key in _UNFINISHED))
    return {key: x for key, x in batch.items() if key not in _UNFINISHED} | {"signal": signals}
