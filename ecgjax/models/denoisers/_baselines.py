"""The LSTM denoiser and the two networks that it is compared with (Guan Junjie, 2019).

They work on 300 samples. The LSTM's 64 units are our choice.
"""

import flax.linen as nn
from jaxtyping import Array
from pydantic import PositiveInt

from ecgjax.models._common import Denoised, Meta, Signal, Sizes, each_lead
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._recurrent import Recurrent
from ecgjax.nn._upsample import Upsample
from ecgjax.nn.conv._layers import Algorithm, BiasedConv

_LINEAR = nn.initializers.lecun_normal()


class LSTMDenoiser(nn.Module):
    """Stacked LSTMs, and a linear output at every step. It never looks ahead.

    Attributes:
        layers: how many LSTMs.
        units: each LSTM's width.
    """

    layers: PositiveInt = 3
    units: PositiveInt = 64

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Denoised:
        mode = as_mode(train, 0.0)

        def denoise(x: Array) -> Array:
            x = x[:, None]
            for number in range(1, self.layers + 1):
                layer = mode.block(Recurrent)("lstm", self.units, False, name=f"lstm{number}")
                x = layer(x.astype(mode.dtype))[0]
            return nn.Dense(1, name="head")(x[:, 0].swapaxes(1, 2))

        return each_lead(signal, mode, denoise)


class MLPDenoiser(nn.Module):
    """Dense layers from a whole slice to a whole slice.

    Attributes:
        widths: the hidden layers' widths.
    """

    widths: Sizes = (512, 512)

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Denoised:
        def denoise(x: Array) -> Array:
            y = x[:, 0].T
            for number, width in enumerate(self.widths, 1):
                y = nn.relu(nn.Dense(width, dtype=x.dtype, name=f"dense{number}")(y))
            return nn.Dense(len(x), name="head")(y).T

        return each_lead(signal, as_mode(train, 0.0), denoise)


class Autoencoder(nn.Module):
    """Strided convolutions to a narrow bottleneck and back, with no skip connections.

    Attributes:
        widths: channels of each level, all of stride 2.
        kernel_size: taps of the convolutions.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    widths: Sizes = (16, 32, 32, 8)
    kernel_size: PositiveInt = 7
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Denoised:
        def denoise(x: Array) -> Array:
            taps, lengths = self.kernel_size, []
            for number, width in enumerate(self.widths, 1):
                lengths.append(len(x))
                x = nn.elu(BiasedConv(width, taps, 2, self.conv, name=f"down{number}")(x))
            for number, width in reversed(list(enumerate((self.widths[0], *self.widths[:-1]), 1))):
                x = nn.elu(Upsample(width, 2, taps // 2 + 1, self.conv, name=f"up{number}")(x))
                x = x[: lengths.pop()]
            return BiasedConv(1, taps, 1, self.conv, kernel_init=_LINEAR, name="head")(x)

        return each_lead(signal, as_mode(train, 0.0), denoise)
