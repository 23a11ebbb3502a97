"""Learned upsampling along time."""

import flax.linen as nn
from jaxtyping import Array, Float

from ecgjax.nn.conv._layers import Algorithm, BiasedConv


class Upsample(nn.Module):
    """A transposed convolution, computed at the input's length: one convolution per phase."""

    features: int
    factor: int
    taps: int
    algorithm: Algorithm = "auto"
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "out feature batch"]:
        width = self.factor * self.features
        phases = BiasedConv(
            width, self.taps, 1, self.algorithm, kernel_init=self.kernel_init, name="phases"
        )
        return phases(x).reshape(-1, self.features, x.shape[2])
