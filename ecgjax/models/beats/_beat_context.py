"""Our inter-patient beat classifier, which compares a beat with its patient's shape and rhythm."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.models._common import Logits, Meta, Rate, Signal, Sizes, as_signal
from ecgjax.nn._blocks import batch_norm
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn.conv._layers import Algorithm, Conv

_VIEWS, _RHYTHM_SIZE = 4, 22
_MIN_HEIGHT_MV = 0.05  # keeps a lead of mere noise from being scaled up to a beat's size
_KNEE = 6  # waves below a sixth of the QRS pass unchanged, and taller ones are compressed


def _similarity(views: Float[Array, "time view row"]) -> Float[Array, "figure row"]:
    """Correlations and size ratios against the template, of the waves and of their slopes."""
    features = []
    for x in (views - views.mean(axis=0, keepdims=True), 4 * jnp.diff(views, axis=0)):
        size = jnp.sqrt(jnp.square(x).mean(axis=0) + 1e-4)
        features.append((x * x[:, 1:2]).mean(axis=0) / (size * size[1:2]))
        features.append((x * x[:, :1]).mean(axis=0)[2:] / (size[2:] * size[:1]))
        features.append(jnp.log(size / size[1:2]))
    return jnp.concatenate(features)


class BeatContext(nn.Module):
    """One small CNN encodes each lead, so the model takes any leads, and any number of them.

    The signal's last axis is all leads of the beat, then of the template, of the previous beat
    and of the next one. `meta` is the rhythm. `beats.context` makes both.

    Attributes:
        num_classes: number of logits.
        widths: channels of each convolution, all of stride 2.
        kernel_size: their taps.
        hidden: width of the dense layers.
        dropout: rate on each lead's features.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Sizes = (16, 32, 32, 48)
    kernel_size: PositiveInt = 5
    hidden: PositiveInt = 64
    dropout: Rate = 0.1
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = as_signal(signal, mode).astype(jnp.float32)
        batch, time, columns = x.shape
        if columns % _VIEWS:
            raise EcgjaxError("this model takes four views of each lead; set beats.context=true")
        views = x.reshape(batch, time, _VIEWS, -1).transpose(1, 2, 0, 3).reshape(time, _VIEWS, -1)
        heights = jnp.abs(views[:, :2]).max(axis=0)
        encoded = self._describe(views / (heights[1] + _MIN_HEIGHT_MV)[None, None], mode)

        live = (heights.min(axis=0) > 0).reshape(batch, -1, 1)  # a lead that is off counts for none
        leads = encoded.reshape(batch, -1, self.hidden) * live
        shape = [leads.sum(axis=1) / jnp.maximum(live.sum(axis=1), 1), leads.max(axis=1)]
        rhythm = jnp.zeros((batch, _RHYTHM_SIZE)) if meta is None else jnp.asarray(meta, float)
        for number in (1, 2):
            rhythm = nn.relu(nn.Dense(self.hidden, name=f"rhythm{number}")(rhythm))
        joined = nn.Dense(self.hidden, name="hidden")(jnp.concatenate([*shape, rhythm], axis=1))
        return nn.Dense(self.num_classes, name="head")(nn.relu(joined))

    def _describe(
        self, views: Float[Array, "time view row"], mode: Mode
    ) -> Float[Array, "row feature"]:
        x = jnp.concatenate([views[:, :2], views[:, :1] - views[:, 1:2]], axis=1)
        x = (_KNEE * x / jnp.sqrt(1 + _KNEE * jnp.abs(x))).astype(mode.dtype)
        for number, width in enumerate(self.widths, 1):
            x = Conv(width, self.kernel_size, 2, self.conv, name=f"conv{number}")(x)
            x = nn.relu(batch_norm(mode, f"norm{number}")(x))
        waves = drop(self, x, mode).reshape(-1, x.shape[2]).astype(jnp.float32)
        summed = nn.Dense(self.hidden, name="waves")(waves.T)
        return nn.relu(summed + nn.Dense(self.hidden, name="likeness")(_similarity(views).T))
