"""The eight-class beat CNN (Guan Junjie, 2019, table 5.4).

In our recipe, 107,620 beats fit inside their records, where the paper counts 107,574. Records 102
and 104 have no MLII, and give their first channel. The paper classifies denoised beats, and we
band-pass them and subtract their mean. It has no validation split, so we take 4,000 of its 90,000
training beats. The schedule is a shorter one of ours.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.models._common import Logits, Meta, Rate, Signal, Sizes, as_signal
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._pool import halve
from ecgjax.nn.conv._layers import Algorithm, BiasedConv

_XAVIER = nn.initializers.xavier_uniform()


class _Stage(nn.Module):
    width: int
    algorithm: Algorithm

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "out feature batch"]:
        x = nn.relu(BiasedConv(self.width, 3, 1, self.algorithm, False, _XAVIER, name="same")(x))
        x = BiasedConv(self.width, 3, 1, self.algorithm, True, _XAVIER, name="valid")(x)
        return nn.relu(halve(x[: len(x) // 2 * 2]))


class BeatCNN(nn.Module):
    """Stages of two convolutions and a max-pool, and two dense layers.

    Attributes:
        num_classes: number of logits.
        widths: channels of each stage.
        hidden: width of the hidden layer, which holds nearly all the weights.
        dropout: rate after the last stage and the hidden layer. Earlier stages have half of it.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Sizes = (64, 128, 256)
    hidden: PositiveInt = 10_000
    dropout: Rate = 0.5
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        halved = mode if mode.dropout is None else mode.replace(dropout=mode.dropout / 2)
        x = as_signal(signal, mode).transpose(1, 2, 0)
        if len(x) < (minimum := 3 * 2 ** len(self.widths) - 2):
            raise EcgjaxError(
                f"this model needs at least {minimum} samples, and gets {len(x)}; raise "
                "preprocess.slice_length, or shorten model.widths"
            )
        for number, width in enumerate(self.widths, 1):
            x = mode.block(_Stage)(width, self.conv, name=f"stage{number}")(x)
            x = drop(self, x, mode if number == len(self.widths) else halved)
        hidden = nn.Dense(self.hidden, dtype=mode.dtype, kernel_init=_XAVIER, name="hidden")
        features = drop(self, nn.relu(hidden(x.reshape(-1, x.shape[2]).T)).T, mode).T
        head = nn.Dense(self.num_classes, kernel_init=_XAVIER, name="head")
        return head(features.astype(jnp.float32))
