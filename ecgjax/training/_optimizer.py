"""Optimisers and learning-rate schedules."""

import math
from typing import Any

import jax
import optax

from ecgjax._errors import EcgjaxError
from ecgjax.config._training_keys import Optimizer
from ecgjax.models._variables import HEAD

_ADAM_RATE_RATIO = 0.3  # of Muon's learning rate, for the weights that Muon leaves to Adam


def learning_rate(
    settings: Optimizer, done: int, steps: int, plateaus: int = 0, epochs: int = 0
) -> float:
    """The learning rate after `done` of `steps` steps, or `epochs` whole epochs.

    It is computed on the host and passed in, so that no schedule is compiled into the step.
    """
    warmup, factor = int(settings.warmup * steps), 1.0
    if done < warmup:
        factor = (1 + (warmup - 1) * done / warmup) / warmup
    elif settings.schedule == "cosine":
        factor = (1 + math.cos(math.pi * (done - warmup) / (steps - warmup))) / 2
    elif settings.schedule == "linear":
        factor = (steps - done) / (steps - warmup)
    if settings.schedule == "step":
        factor *= settings.decay ** sum(done >= round(at * steps) for at in settings.decay_at)
    elif settings.schedule == "plateau":
        factor *= settings.decay**plateaus
    elif settings.schedule == "exponential":
        *first, last = settings.epoch_decays
        factor *= math.prod(first[:epochs]) * last ** max(epochs - len(first), 0)
    return settings.learning_rate * factor


def make_optimizer(
    name: Any, rate: Any, momentum: Any, weight_decay: Any, clip_norm: float
) -> optax.GradientTransformation:
    """The Optax optimiser. Its learning `rate`, `momentum` and `weight_decay` may be traced.

    Checkpoints name the state's arrays by their place in these chains, which must not change.
    `name` may also be a custom optimiser, or a function that makes one from the learning rate.
    """

    def kernels(params: optax.Params) -> optax.Params:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    # The learning rate is passed as a schedule, which keeps a step count in the state.
    if not isinstance(name, str):
        inner = name(rate) if callable(name) else name
        if not isinstance(inner, optax.GradientTransformation):
            raise EcgjaxError(
                "optimizer: is no Optax optimiser; give one, or a function of the learning rate"
            )
    elif name == "muon":
        inner = optax.contrib.muon(
            lambda _: rate,
            ns_steps=4,
            beta=momentum,
            weight_decay=weight_decay,
            adam_b2=0.99,
            adam_learning_rate=lambda _: _ADAM_RATE_RATIO * rate,
            muon_weight_dimension_numbers=_hidden_kernels,
            consistent_rms=0.2,  # steps as large as Adam's
        )
    elif name == "adamw":
        inner = optax.adamw(lambda _: rate, b1=momentum, weight_decay=weight_decay, mask=kernels)
    else:
        descend = optax.adam if name == "adam" else optax.sgd
        inner = optax.chain(
            optax.add_decayed_weights(weight_decay, kernels), descend(lambda _: rate, momentum)
        )
    return optax.chain(optax.clip_by_global_norm(clip_norm), inner) if clip_norm else inner


def _hidden_kernels(params: optax.Params) -> Any:
    """Muon's weights: each kernel but the head's, as a matrix with a column for each output."""

    def as_matrix(path: tuple[Any, ...], leaf: jax.Array) -> Any:
        if leaf.ndim < 2 or path[0].key == HEAD:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    return jax.tree.map_with_path(as_matrix, params)
