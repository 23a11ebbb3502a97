"""A classifier's trunk as an encoder for pretraining.

Its variables have the classifier's names, and the layers that only pretraining needs take the place
of its `head`. So fine-tuning loads it as it loads any other run.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax._errors import EcgjaxError
from ecgjax.models._common import EXPOSED, Meta, Signal
from ecgjax.models._resnet1d import ResNet1D
from ecgjax.models._transformer import Transformer
from ecgjax.models._variables import HEAD, Network, Variables
from ecgjax.nn._attention import TransformerBlock, positions
from ecgjax.nn._mode import Mode

_PROJECTED, _PREDICTOR_WIDTH = 128, 64


class Encoded(NamedTuple):
    pooled: Float[Array, "batch feature"]
    steps: Float[Array, "share step channel"]  # of the first member
    statistics: Variables  # of batch norm, updated


class Heads(nn.Module):
    """What the objectives put on top of the features. Those of size 0 are left out."""

    projected: int  # the contrastive loss's dimensions
    channels: int  # of JEPA's targets
    beat_size: int  # samples times leads

    @nn.compact
    def __call__(self, pooled: Array, steps: Array, hidden: Any = None) -> dict[str, Array]:
        outputs = {}
        if self.projected:
            inner = nn.relu(nn.Dense(2 * self.projected, name="projector")(pooled))
            outputs["projection"] = nn.Dense(self.projected, name="projection")(inner)
        if self.channels:
            token = self.param("mask_token", nn.initializers.normal(1), (_PREDICTOR_WIDTH,))
            x = nn.Dense(_PREDICTOR_WIDTH, name="narrow")(steps)
            x += hidden[:, :, None] * token[None, None] + positions(*x.shape[1:])[None]
            x = nn.LayerNorm(name="norm")(TransformerBlock(2, name="predictor")(x))
            outputs["steps"] = nn.Dense(self.channels, name="widen")(x)
        if self.beat_size:
            zeros = nn.initializers.zeros
            outputs["beat"] = nn.Dense(self.beat_size, kernel_init=zeros, name="beat")(pooled)
        return outputs


@dataclass(frozen=True)
class Encoder:
    """A network whose outputs are the classifier's embedding."""

    classifier: Any
    is_jepa: bool
    beat_size: int

    def __post_init__(self) -> None:
        if not isinstance(self.classifier, ResNet1D | Transformer):
            raise EcgjaxError(
                "this model cannot be pretrained; set model.name to resnet1d, resnet1d_s4, s4 or "
                "one of the vit_ models"
            )
        if self.is_jepa and self.members > 1:
            raise EcgjaxError("jepa pretrains one trunk; set model.members=1")

    @property
    def members(self) -> int:
        return getattr(self.classifier, "members", 1)

    @property
    def drops_steps(self) -> bool:
        """Whether `encode` takes `kept`. A convolutional trunk is shown zeros there instead."""
        return isinstance(self.classifier, Transformer)

    @property
    def _trunk(self) -> Network:
        return self.classifier.clone(num_classes=1, meta_features=0, dropout=0.0)

    def init(self, key: Array, signal: Signal, meta: Meta = None) -> Variables:
        variables = dict(self._trunk.init(key, signal))
        pooled, steps, _ = jax.eval_shape(partial(self.encode, mode=Mode(False)), variables, signal)
        blanks = [jnp.zeros(shape) for shape in (pooled.shape, steps.shape, steps.shape[:2])]
        head = self.heads(steps.shape[2]).init(
            jax.random.fold_in(key, 1), *blanks[:2], blanks[2] > 0
        )
        return variables | {"params": variables["params"] | {HEAD: head["params"]}}

    def heads(self, channels: int) -> Network:
        return Heads(_PROJECTED * (not self.is_jepa), channels * self.is_jepa, self.beat_size)

    def apply(
        self, variables: Variables, signal: Signal, meta: Meta = None, train: bool = False
    ) -> Array:
        return self.encode(variables, signal, Mode(train)).pooled

    def encode(
        self,
        variables: Variables,
        signal: Signal,
        mode: Mode,
        kept: Int[Array, "batch step"] | None = None,
    ) -> Encoded:
        width = getattr(self.classifier, "width", 0) or self.members * _pooled_width(variables)
        unused = {"kernel": jnp.zeros((width, 1)), "bias": jnp.zeros(1)}
        _, updated = self._trunk.apply(
            variables | {"params": variables["params"] | {HEAD: unused}},
            signal,
            train=mode.replace(dropout=None),
            mutable=[EXPOSED, "batch_stats"],
            **({} if kept is None else {"kept": kept}),
        )
        (pooled,), steps = updated[EXPOSED].pop("pooled"), jax.tree.leaves(updated.pop(EXPOSED))[0]
        return Encoded(pooled, steps.transpose(2, 0, 1).astype(jnp.float32), updated)


def _pooled_width(variables: Variables) -> int:
    return len(variables["params"]["member1"]["pooled_norm"]["bias"])
