"""A convolution and a max-pool in one layer, so that a CPU can pool while the output is cached."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._platform import by_platform
from ecgjax.nn._pool import max_pool
from ecgjax.nn.conv._layers import Algorithm, conv

_CPU_CACHE_SIZE = 2**23  # activations


def conv_max_pool(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap group_channel feature"],
    pool: int,
    algorithm: Algorithm,
    groups: int | None = None,
) -> Float[Array, "out feature batch"]:
    """A valid convolution, max-pooled. A CPU runs a large one's `groups` one at a time."""

    def pooled(pieces: int, x: Array, kernel: Array) -> Array:
        pairs = zip(jnp.split(x, pieces, 1), jnp.split(kernel, pieces, 2), strict=True)
        outputs = [conv(*pair, 1, algorithm, valid=True) for pair in pairs]
        return jnp.concatenate([max_pool(y, pool) for y in outputs], axis=1)

    if groups is None or len(x) * kernel.shape[2] * x.shape[2] <= _CPU_CACHE_SIZE:
        return pooled(1, x, kernel)
    return by_platform(partial(pooled, groups), partial(pooled, 1), x, kernel)
