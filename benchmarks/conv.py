"""Where the spectral convolution overtakes the direct one: values and both gradients."""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
from timing import alternate, machine

from ecgjax.nn._conv import Algorithm, conv

SHAPES = ((4096, 12, 96), (1024, 48, 96), (256, 192, 96), (448, 16, 32), (56, 64, 32))
TAPS = (3, 5, 8, 12, 16, 32)


@partial(jax.jit, static_argnums=0)
def both_ways(algorithm: Algorithm, x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, ...]:
    y, backward = jax.vjp(partial(conv, algorithm=algorithm), x, kernel)
    return backward(y)


def speed_up(shape: tuple[int, int, int], taps: int) -> float:
    x, kernel = jnp.ones(shape), jnp.ones((taps, shape[1], shape[1]))

    def call(algorithm: Algorithm) -> None:
        jax.block_until_ready(both_ways(algorithm, x, kernel))

    seconds = alternate({name: partial(call, name) for name in ("direct", "spectral")}, 7)
    return statistics.median(seconds["direct"]) / statistics.median(seconds["spectral"])


if __name__ == "__main__":
    print(f"{machine()}; {jax.default_backend()}. Direct time over spectral time:")
    print(f"{'(time, channel, batch) / taps':30}", *(f"{taps:5}" for taps in TAPS))
    for shape in SHAPES:
        print(f"{shape!s:30}", *(f"{speed_up(shape, taps):5.2f}" for taps in TAPS), flush=True)
