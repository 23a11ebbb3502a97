"""A compact CNN of our design, for a good score within a minute on a laptop."""

import flax.linen as nn
import jax.numpy as jnp
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from ecgjax.models._common import (
    Logits,
    Meta,
    Rate,
    Signal,
    Sizes,
    as_signal,
    compressed,
    with_patient,
)
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._pool import global_max
from ecgjax.nn.conv._layers import Algorithm, Conv


class CompactCNN(nn.Module):
    """Convolutions of stride 2 with the leads as channels, then each channel's mean and maximum.

    At 100 Hz the default's last layer sees five seconds, so several beats at any heart rate.

    Attributes:
        num_classes: number of logits.
        widths: channels of each convolution.
        kernel_size: their taps.
        compress: input beyond 1 / `compress` grows as its square root, so that P and f waves count
            beside the QRS complex; 0 leaves the input as it is.
        dropout: rate before the last layer.
        meta_features: width of the layer on age and sex; 0 leaves them out.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Sizes = (16, 32, 32, 48, 64, 64)
    kernel_size: PositiveInt = 9
    compress: NonNegativeFloat = 4.0
    dropout: Rate = 0.1
    meta_features: NonNegativeInt = 8
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = compressed(as_signal(signal, mode).transpose(1, 2, 0), self.compress)
        for number, width in enumerate(self.widths, 1):
            x = mode.block(Conv)(width, self.kernel_size, 2, self.conv, name=f"conv{number}")(x)
            x = nn.relu(batch_norm(mode, f"norm{number}")(x))
        pooled = jnp.concatenate([x.mean(axis=0, dtype=jnp.float32), global_max(x)])
        features = with_patient(drop(self, pooled, mode).T, meta, self.meta_features)
        return nn.Dense(self.num_classes, name="head")(features)
