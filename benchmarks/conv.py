"""Time a convolution and both its gradients with each algorithm, and show which `auto` picks."""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
from timing import alternate, machine

from ecgjax.nn.conv._cost import Layer, cheapest
from ecgjax.nn.conv._layers import Algorithm, conv
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

ALGORITHMS = ("direct", "toeplitz", "spectral")
# Each with its number of groups.
LAYERS = {
    "DSE-ResNet, block 2": (Layer(32, 1, 12, 12, 4096, 96), 1),
    "DSE-ResNet, block 10": (Layer(32, 1, 192, 192, 256, 96), 1),
    "ECGNet, shared by the leads": (Layer(5, 1, 32, 32, 313, 128), 1),
    "ECGNet, merged": (Layer(7, 2, 256, 256, 157, 16), 1),
    "LCNN, unit 1": (Layer(21, 1, 1, 6, 1700, 64), 8),
    "DRSL, block 2": (Layer(3, 1, 8, 8, 75, 64), 1),
    "DRSL, block 10": (Layer(3, 1, 128, 128, 5, 64), 1),
}


@partial(jax.jit, static_argnums=(0, 1))
def both_ways(algorithm: Algorithm, stride: int, x: jax.Array, kernel: jax.Array) -> jax.Array:
    y, backward = jax.vjp(partial(conv, stride=stride, algorithm=algorithm), x, kernel)
    return backward(y)


def milliseconds(layer: Layer, groups: int) -> list[float]:
    x = jnp.ones((layer.length * layer.stride, groups * layer.channels, layer.batch))
    kernel = jnp.ones((layer.taps, layer.channels, groups * layer.features))

    def call(algorithm: Algorithm) -> None:
        jax.block_until_ready(both_ways(algorithm, layer.stride, x, kernel))

    seconds = alternate({name: partial(call, name) for name in ALGORITHMS}, 7)
    return [1000 * statistics.median(each) for each in seconds.values()]


if __name__ == "__main__":
    keep_freed_memory()
    start_steps_inline()
    print(f"{machine()}; {jax.default_backend()}")
    print(f"{'':28}", *(f"{name:>9}" for name in ALGORITHMS), " a CPU's auto")
    for name, (layer, groups) in LAYERS.items():
        cells = (f"{value:9.1f}" for value in milliseconds(layer, groups))
        print(f"{name:28}", *cells, "", ALGORITHMS[1 + bool(cheapest(layer, "auto").bins)])
