"""Unshared branches as one grouped convolution, against a loop: values and both gradients."""

import statistics
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from timing import alternate, machine

from ecgjax.nn._conv import conv

# (time, group, channel, batch), taps, and each group's features
LAYERS = {
    "LCNN, unit 1": ((1700, 8, 1, 64), 21, 6),
    "LCNN, unit 2": ((240, 8, 6, 64), 13, 7),
    "ResNeXt-50, stage 2": ((625, 2, 128, 16), 11, 128),
}


def grouped(x: jax.Array, kernel: jax.Array) -> jax.Array:
    groups, layout = x.shape[1] // kernel.shape[1], ("WCN", "WIO", "WCN")
    return jax.lax.conv_general_dilated(
        x, kernel, (1,), "SAME", dimension_numbers=layout, feature_group_count=groups
    )


def looped(x: jax.Array, kernel: jax.Array, algorithm: str) -> jax.Array:
    groups = x.shape[1] // kernel.shape[1]
    pairs = zip(jnp.split(x, groups, 1), jnp.split(kernel, groups, 2), strict=True)
    return jnp.concatenate([conv(*pair, algorithm=algorithm) for pair in pairs], 1)


WAYS = {
    "grouped": grouped,
    "loop, direct": partial(looped, algorithm="direct"),
    "loop, spectral": partial(looped, algorithm="spectral"),
}


@partial(jax.jit, static_argnums=0)
def both_ways(layer: Callable, x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, ...]:
    y, backward = jax.vjp(layer, x, kernel)
    return backward(y)


def milliseconds(shape: tuple[int, int, int, int], taps: int, features: int) -> list[float]:
    time, groups, channels, batch = shape
    x = jnp.ones((time, groups * channels, batch))
    kernel = jnp.ones((taps, channels, groups * features))

    def call(layer: Callable) -> None:
        jax.block_until_ready(both_ways(layer, x, kernel))

    seconds = alternate({name: partial(call, layer) for name, layer in WAYS.items()}, 9)
    return [1000 * statistics.median(each) for each in seconds.values()]


if __name__ == "__main__":
    print(f"{machine()}; {jax.default_backend()}. Median milliseconds:")
    print(f"{'':20}", *(f"{name:>15}" for name in WAYS))
    for name, layer in LAYERS.items():
        print(f"{name:20}", *(f"{value:15.1f}" for value in milliseconds(*layer)), flush=True)
