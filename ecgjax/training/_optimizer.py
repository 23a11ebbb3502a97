"""Optimisers and learning-rate schedules."""

import jax
import optax

from ecgjax.config._schema import Optimizer


def make_schedule(settings: Optimizer, steps: int) -> optax.Schedule:
    peak, warmup = settings.learning_rate, int(settings.warmup * steps)
    if settings.schedule == "cosine":
        main = optax.cosine_decay_schedule(peak, steps - warmup)
    else:
        main = optax.constant_schedule(peak)
    if not warmup:
        return main
    return optax.join_schedules(
        [optax.linear_schedule(peak / warmup, peak, warmup), main], [warmup]
    )


def make_optimizer(settings: Optimizer, steps: int) -> optax.GradientTransformation:
    def kernels(params: optax.Params) -> optax.Params:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    rate, decay = make_schedule(settings, steps), settings.weight_decay
    if settings.name == "adamw":
        return optax.adamw(rate, b1=settings.momentum, weight_decay=decay, mask=kernels)
    return optax.chain(
        optax.add_decayed_weights(decay, kernels), optax.sgd(rate, settings.momentum)
    )
