"""The public layers, which transpose (batch, time, channel) to the internal layout and back."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from ecgjax._errors import EcgjaxError
from ecgjax.nn import _blocks, _shrinkage
from ecgjax.nn._mode import as_mode
from ecgjax.nn._recurrent import Cell, Recurrent
from ecgjax.nn._state_space import DiagonalStateSpace
from ecgjax.nn.conv._layers import Algorithm, conv

Input = Real[ArrayLike, "*shape"]
Output = Float[Array, "batch out feature"]


def _inward(x: Input) -> Float[Array, "time channel batch"]:
    x = jnp.asarray(x)
    if x.ndim != 3:
        raise EcgjaxError(f"the input has shape {x.shape}; give (batch, time, channel)")
    return (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)).transpose(1, 2, 0)


def _outward(y: Float[Array, "out feature batch"]) -> Output:
    return y.transpose(2, 0, 1)


def _inline(module: nn.Module, inner: nn.Module) -> nn.Module:
    """Share `module`'s scope with `inner`, so that the parameter tree gains no level."""
    nn.share_scope(module, inner)
    return inner


class Conv(nn.Module):
    """A convolution along time, with the weights and results of `flax.linen.Conv`.

    On a CPU it runs as the cheapest equivalent matmul, which is several times as fast.

    Attributes:
        features: output channels.
        kernel_size: the kernel's length in samples (taps).
        stride: the step between outputs. The output has ceil(time / stride) samples.
        groups: the number of channel groups, as in a grouped convolution.
        use_bias: whether a bias is added.
        algorithm: "auto", "direct", "toeplitz" or "spectral". Weights do not depend on it.

    Examples:
        >>> import jax
        >>> y, _ = Conv(8, 5, stride=2).init_with_output(jax.random.key(0), jnp.ones((4, 100, 12)))
        >>> y.shape
        (4, 50, 8)
    """

    features: int
    kernel_size: int
    stride: int = 1
    groups: int = 1
    use_bias: bool = True
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(self, x: Input) -> Output:
        x = _inward(x)
        if x.shape[1] % self.groups or self.features % self.groups:
            raise EcgjaxError(
                f"{x.shape[1]} channels and {self.features} features do not make {self.groups} "
                "groups; give a number that divides both"
            )
        shape = (self.kernel_size, x.shape[1] // self.groups, self.features)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape)
        y = _outward(conv(x, kernel, self.stride, self.algorithm))
        if not self.use_bias:
            return y
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return y + bias[None, None].astype(y.dtype)


class SqueezeExcite(nn.Module):
    """Scales each channel by a gate computed from all channels' means (Hu et al., 2018).

    Attributes:
        ratio: how many times narrower the gate's hidden layer is.

    Examples:
        >>> import jax
        >>> SqueezeExcite(4).init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 10, 8)
    """

    ratio: int = 16

    @nn.compact
    def __call__(self, x: Input) -> Output:
        x = _inward(x)
        return _outward(_inline(self, _blocks.SqueezeExcite(self.ratio))(x, x.shape[2]))


class DetachedSE(nn.Module):
    """DSE-ResNet's branch (Li Jiahao, 2023), which turns the channels' means into features.

    Add its `(batch, feature)` output to the pooled features of a trunk.

    Attributes:
        widths: the widths of its dense layers. The last is the number of features.

    Examples:
        >>> import jax
        >>> DetachedSE((4, 32)).init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 32)
    """

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Input) -> Float[Array, "batch feature"]:
        x = _inward(x)
        return _inline(self, _blocks.DetachedSE(self.widths))(x, x.shape[2])


class ResidualBlock(nn.Module):
    """DSE-ResNet's block: twice batch norm, ReLU and a convolution, beside a shortcut.

    Attributes:
        features: output channels, at least as many as the input has.
        kernel_size: taps of both convolutions.
        stride: 1, or 2 to halve the length.
        se_ratio: reduction of a squeeze-and-excitation at the block's end; 0 leaves it out.
        dropout: the dropout rate between the convolutions.

    Examples:
        >>> import jax
        >>> block = ResidualBlock(16, 7, stride=2)
        >>> block.init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)), train=False)[0].shape
        (2, 5, 16)
    """

    features: int
    kernel_size: int
    stride: int = 1
    se_ratio: int = 0
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Input, train: bool) -> Output:
        x = _inward(x)
        if self.stride not in (1, 2) or self.features < x.shape[1]:
            raise EcgjaxError(f"give a stride of 1 or 2, and at least {x.shape[1]} features")
        sizes = self.features, self.kernel_size, (self.stride, 1)
        block = _blocks.ResidualBlock(*sizes, True, self.se_ratio, x.shape[2], "auto")
        mode = as_mode(train, self.dropout).replace(dtype=x.dtype.name)
        return _outward(_inline(self, block)(x, mode))


class Shrinkage(nn.Module):
    """Soft thresholding, with each channel's threshold a learned fraction of its magnitude.

    This is the unit of deep residual shrinkage networks (Zhao et al., 2020).

    Attributes:
        squeeze: whether that magnitude is the channel's "max" or its "average".
        ratio: how many times narrower the hidden layer is.

    Examples:
        >>> import jax
        >>> y, _ = Shrinkage().init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))
        >>> bool((y < 1).all())
        True
    """

    squeeze: _shrinkage.Squeeze = "max"
    ratio: int = 16

    @nn.compact
    def __call__(self, x: Input) -> Output:
        return _outward(_inline(self, _shrinkage.Shrinkage(self.squeeze, self.ratio))(_inward(x)))


def _run_recurrent(module: "LSTM | GRU", cell: Cell, x: Input) -> Output:
    layer = _inline(module, Recurrent(cell, module.features, module.bidirectional))
    return _outward(layer(_inward(x)[:, None])[0][:, 0])


class LSTM(nn.Module):
    """An LSTM over the whole sequence, from a state of zeros. It returns every step's output.

    Attributes:
        features: units in each direction.
        bidirectional: whether a backward pass's features follow the forward ones.

    Examples:
        >>> import jax
        >>> layer = LSTM(6, bidirectional=True)
        >>> layer.init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 10, 12)
    """

    features: int
    bidirectional: bool = False

    @nn.compact
    def __call__(self, x: Input) -> Output:
        return _run_recurrent(self, "lstm", x)


class GRU(nn.Module):
    """A GRU over the whole sequence, from a state of zeros. It returns every step's output.

    Attributes:
        features: units in each direction.
        bidirectional: whether a backward pass's features follow the forward ones.

    Examples:
        >>> import jax
        >>> GRU(6).init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 10, 6)
    """

    features: int
    bidirectional: bool = False

    @nn.compact
    def __call__(self, x: Input) -> Output:
        return _run_recurrent(self, "gru", x)


class StateSpace(nn.Module):
    """A diagonal state-space layer in both directions of time (S4D; Gu et al., 2022).

    It filters each channel by itself, over the whole sequence. Follow it with an activation and
    a dense layer that mixes the channels.

    Attributes:
        state: real numbers in each channel's state.
        algorithm: "auto", "toeplitz", "spectral" or "direct". Weights do not depend on it.

    Examples:
        >>> import jax
        >>> StateSpace().init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 10, 8)
    """

    state: int = 8
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(self, x: Input) -> Output:
        layer = _inline(self, DiagonalStateSpace(self.state, self.algorithm))
        return layer(_inward(x).swapaxes(0, 1)).transpose(2, 1, 0)
