"""Overlap-save convolution, with the Fourier transforms written as matmuls.

A frame of N samples is transformed at the N/2 frequencies (f + 1/2) / N. Unlike the usual
grid, this one has no purely real bin, so N real samples become exactly N/2 complex numbers
and every bin is treated alike. Channels are mixed once per frequency instead of once per tap,
which for 32 taps is a tenth of the multiplications.

The real and imaginary halves come from the frame's even and odd parts about its middle. With the
odd one reversed, both are the same cosine transform (DCT-IV) of N/2 samples, which halves the work.

With activations laid out (time, channel, batch), the three matmuls chain without a transpose
between them, and the batch is their long, contiguous axis however narrow the layer is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.nn._platform import cpu_barrier, for_this_platform
from ecgjax.nn.conv._frames import banded, from_frames, padded, product, to_frames

# The spectra of long kernels' layers are half of what a large model keeps for its gradient.
_REMAT_MIN_TAPS, _REMAT_MIN_SIZE = 8, 2**22


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))  # one dispatch, when called eagerly
def spectral_conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap channel feature"],
    stride: int,
    before: int,
    length: int,
    fold: int,
    bins: int,
) -> Float[Array, "out feature batch"]:
    """Convolve to `length` outputs, with `before` zeros of padding ahead of `x`.

    In polyphase form, `fold` outputs side by side are features, and the `fold` * `stride` samples
    under them are channels. That leaves a problem of stride 1, with fewer taps and more channels.
    """
    batch, step = x.shape[2], fold * stride
    wide = banded(kernel, fold, stride)
    wide = jnp.pad(wide, ((0, 0), (0, -wide.shape[1] % step), (0, 0)))
    wide = wide.reshape(len(wide), -1, step * x.shape[1]).transpose(1, 2, 0)
    taps, channels, features = wide.shape
    hop = hop_of(taps, bins)
    count = -(-length // (hop * fold))

    cosines, rotation, inverse = _transforms(bins, taps, hop)

    def mix(x: Array, wide: Array) -> Array:
        x = padded(x, before, (count + 1) * hop * step).reshape(-1, channels, batch)
        early, late = (to_frames(x[at:], hop, count)[:bins] for at in (0, bins))
        parts = jnp.concatenate([late + early[::-1], late[::-1] - early], axis=1)
        # Together, or all layers' mixing matrices would be computed first, and held at once.
        parts, wide = cpu_barrier((parts, wide))
        spectrum = product(jnp.asarray(cosines, x.dtype), parts)
        mixer = product(jnp.asarray(rotation, x.dtype), _per_part(wide))
        mixer = mixer.reshape(bins, 2 * channels, 2 * features)  # transposed, for Eigen
        return jax.vmap(product)(mixer.swapaxes(1, 2), spectrum)

    large = len(kernel) >= _REMAT_MIN_TAPS and x.size >= _REMAT_MIN_SIZE
    mixed = (_remat(for_this_platform(mix)) if large else mix)(x, wide)
    y = product(jnp.asarray(inverse, x.dtype), mixed.reshape(2 * bins, features, count, batch))
    return from_frames(y.reshape(hop * fold, -1, count, batch))[:length]


def _remat(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`jax.checkpoint`, in a form that XLA's CPU back end cannot undo. It has no forward mode."""

    def backward(residuals: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
        x, weights = residuals
        # Now that it depends on `grad`, it can neither be shared with the first pass nor run early.
        return jax.vjp(function, x + 0 * grad.ravel()[0], weights)[1](grad)

    rematerialised = jax.custom_vjp(function)
    rematerialised.defvjp(lambda *arguments: (function(*arguments), arguments), backward)
    return rematerialised


def hop_of(taps: int, bins: int) -> int:
    """The number of a frame's outputs that do not wrap around. Even, to divide usual lengths."""
    return 2 * (bins - taps // 2)


@functools.cache
def _transforms(bins: int, taps: int, hop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real matrices for the signal's transform, the kernel's, and the inverse."""
    frequency = np.pi / bins * (np.arange(bins)[:, None] + 0.5)
    cosines = np.cos(frequency * (np.arange(bins) + 0.5))

    # Multiplying by exp(i angle) is a 2 x 2 rotation. It also moves the origin of time back from
    # the frame's middle, and gives the odd part the signs that make sines of its cosines.
    angle = frequency * (np.arange(taps) - bins + 0.5)
    cos, sin, sign = np.cos(angle), np.sin(angle), -((-1) ** np.arange(bins)[:, None])
    rotation = np.block([cos, sin, -sin * sign, cos * sign])  # (bin, part in) by (part out, tap)

    angle = frequency * np.arange(hop)
    inverse = np.stack([np.cos(angle), -np.sin(angle)], axis=1).reshape(2 * bins, hop).T / bins
    return cosines, rotation.reshape(2 * bins, 2 * taps), inverse


def _per_part(
    kernel: Float[Array, "tap channel feature"],
) -> Float[Array, "2*tap channel 2 feature"]:
    """The kernel once for real and once for imaginary output.

    Doubling this small array lets one matmul give the much larger mixing matrices in the order
    in which they are used.
    """
    zero = jnp.zeros_like(kernel)
    return jnp.concatenate([jnp.stack([kernel, zero], 2), jnp.stack([zero, kernel], 2)])
