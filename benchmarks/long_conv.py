"""Milliseconds for the state-space layer's convolution and both its gradients, by algorithm."""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
from timing import alternate, machine

from ecgjax.nn.conv._layers import Algorithm
from ecgjax.nn.conv._long import long_conv
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

ALGORITHMS = ("auto", "toeplitz", "spectral")
SHAPES = ((96, 32, 128), (96, 250, 64), (32, 250, 8), (32, 500, 128), (16, 1000, 32))


@partial(jax.jit, static_argnums=0)
def both_ways(algorithm: Algorithm, x: jax.Array, kernel: jax.Array) -> jax.Array:
    y, backward = jax.vjp(partial(long_conv, algorithm=algorithm), x, kernel)
    return backward(y)


def call(algorithm: Algorithm, x: jax.Array, kernel: jax.Array) -> None:
    jax.block_until_ready(both_ways(algorithm, x, kernel))


if __name__ == "__main__":
    keep_freed_memory()
    start_steps_inline()
    print(f"{machine()}\n{'channels, time, batch':22}", *(f"{name:>9}" for name in ALGORITHMS))
    for shape in SHAPES:
        x, kernel = jnp.ones(shape), jnp.ones((shape[0], 2 * shape[1] - 1))
        seconds = alternate({name: partial(call, name, x, kernel) for name in ALGORITHMS}, 5)
        print(f"{shape!s:22}", *(f"{1000 * statistics.median(s):9.1f}" for s in seconds.values()))
