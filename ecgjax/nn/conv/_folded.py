"""A convolution for a TPU, whose matrix unit multiplies 128 channels by 128 however few there are.

`fold` consecutive outputs become channels of one step, and so do their input samples. That leaves
XLA a wide convolution with few taps and no stride. A stride's gradient would be filled with zeros.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.nn.conv._cost import Layer
from ecgjax.nn.conv._frames import padded

MXU = 128  # the side of the matrix unit
_FOLDS = (1, 2, 4, 8, 16, 32, 64)
_MIN_PASSES_SAVED = 2**18  # passes; laying out the kernel and its gradient takes about as long


def _taps(layer: Layer, before: int, fold: int) -> int:
    hop = fold * layer.stride
    return math.ceil((-before % hop + (fold - 1) * layer.stride + layer.taps) / hop)


@functools.cache
def _passes(layer: Layer, before: int, fold: int) -> float:
    """Passes through the matrix unit (MXU) for each output."""
    inner, outer = fold * layer.stride * layer.channels, fold * layer.features
    return _taps(layer, before, fold) * math.ceil(inner / MXU) * math.ceil(outer / MXU) / fold


def best_fold(layer: Layer, before: int) -> int | None:
    """The smallest fold with nearly the fewest passes, or None if XLA's convolution is as good."""
    folds = [fold for fold in _FOLDS if fold == 1 or 4 * fold <= layer.length]
    fewest = min(_passes(layer, before, fold) for fold in folds)
    plain = _passes(layer._replace(stride=1), before, 1)
    saved = (plain * (1 + layer.stride) / 2 - fewest) * layer.length * layer.batch
    if saved < _MIN_PASSES_SAVED:
        return None
    return next(fold for fold in folds if _passes(layer, before, fold) <= 1.15 * fewest)


def folded_conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap channel feature"],
    stride: int,
    before: int,
    length: int,
    fold: int,
) -> Float[Array, "out feature batch"]:
    """Convolve to `length` outputs, with `before` zeros of padding ahead of `x`."""
    (taps, channels, features), batch, hop = kernel.shape, x.shape[2], fold * stride
    count = _taps(Layer(taps, stride, channels, features, length, batch), before, fold)
    lag = np.arange(count * hop)[:, None] - (-before % hop) - stride * np.arange(fold)
    band = (lag[:, :, None] == np.arange(taps)).astype(kernel.dtype)
    wide = jnp.einsum("sok,kcf->scof", band, kernel, precision="highest")

    steps, ahead, outputs = -(-len(x) // hop), -(-before // hop), -(-length // fold)
    y = jax.lax.conv_general_dilated(
        padded(x, 0, steps * hop).reshape(steps, -1, batch),
        wide.reshape(count, hop * channels, -1),
        (1,),
        [(ahead, outputs + count - 1 - steps - ahead)],
        dimension_numbers=("WCN", "WIO", "WCN"),
    )
    return y.reshape(-1, features, batch)[:length]
