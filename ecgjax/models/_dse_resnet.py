"""DSE-ResNet (Li Jiahao, 2023): a residual network over the (time, lead) plane."""

from typing import Annotated

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real
from pydantic import AfterValidator, Field, NonNegativeInt, PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.nn._blocks import DetachedSE, ResidualBlock, batch_norm, global_average
from ecgjax.nn._conv import Algorithm, PlaneConv
from ecgjax.nn._mode import Mode, as_mode


def _widening(widths: tuple[int, ...]) -> tuple[int, ...]:
    if not widths or list(widths) != sorted(widths):
        raise ValueError("give at least one width, and none smaller than the one before")
    return widths


class DSEResNet(nn.Module):
    """The defaults are the paper's. docs/dse-resnet.md lists where we had to decide.

    Attributes:
        num_classes: number of logits.
        widths: channels of each residual block. Every second block halves the length.
        kernel_size: taps of the blocks' convolutions, which all leads share.
        stem_size: the stem's kernel, (time, lead).
        stem_stride: the stem's stride, (time, lead). The blocks' cost falls with both.
        dropout: rate inside each block.
        meta_features: width of the layer on age and sex; 0 leaves them out.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Annotated[tuple[PositiveInt, ...], AfterValidator(_widening)] = (
        12, 12, 24, 24, 48, 48, 96, 96, 192, 192,
    )  # fmt: skip
    kernel_size: PositiveInt = 32
    stem_size: tuple[PositiveInt, PositiveInt] = (12, 12)
    stem_stride: tuple[PositiveInt, PositiveInt] = (1, 1)
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.3
    meta_features: NonNegativeInt = 16
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(
        self,
        signal: Real[ArrayLike, "batch time lead"],
        meta: Real[ArrayLike, "batch 2"] | None = None,
        train: bool | Mode = False,
    ) -> Float[Array, "batch classes"]:
        """Logits. `meta` is scaled age and sex, in which 0, like None, means unknown."""
        mode = as_mode(train, self.dropout)
        plane = jnp.asarray(signal, mode.dtype)
        if plane.ndim != 3:
            raise EcgjaxError(f"signal has shape {plane.shape}; give (batch, time, lead)")
        batch = plane.shape[0]

        x = PlaneConv(self.widths[0], self.stem_size, self.stem_stride, self.conv, name="stem")(
            plane
        )
        x = stem = batch_norm(mode, "stem_norm")(x)
        for index, width in enumerate(self.widths):
            x = mode.block(ResidualBlock)(
                width,
                self.kernel_size,
                downsample=index % 2 == 1,
                preactivate=index > 0,
                algorithm=self.conv,
                name=f"block{index + 1}",
            )(x, mode)
        features = global_average(nn.relu(batch_norm(mode, "final_norm")(x)), batch)

        dse_widths = tuple(max(self.widths[-1] // divisor, 1) for divisor in (8, 4, 2, 1))
        features += DetachedSE(dse_widths, name="dse")(stem, batch)

        if self.meta_features:
            patient = jnp.zeros((batch, 2)) if meta is None else jnp.asarray(meta, jnp.float32)
            patient = nn.relu(nn.Dense(self.meta_features, name="meta")(patient))
            features = jnp.concatenate([features, patient], axis=1)
        return nn.Dense(self.num_classes, name="head")(features)
