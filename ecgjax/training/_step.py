"""The training state, and one pure step on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from ecgjax.models._variables import Variables, init_variables
from ecgjax.nn._mode import Mode

Batch = dict[str, Any]


class State(NamedTuple):
    """What a training step changes.

    Attributes:
        step: how many steps were taken.
        variables: the model's Flax variables.
        optimizer: the Optax state.
        average: the moving average of `variables`, if a recipe asks for one.
    """

    step: jax.Array
    variables: Variables
    optimizer: optax.OptState
    average: Variables | None = None


def init_state(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    shape: tuple[int, ...],
    key: jax.Array,
) -> State:
    """The state before the first step, for slices of `shape`: (time, lead). See `make_step`."""
    variables = init_variables(model, key, shape)
    return State(jnp.zeros((), jnp.int32), variables, optimizer.init(variables["params"]))


def make_step(
    model: nn.Module, optimizer: optax.GradientTransformation, *, axis_name: str | None = None
) -> Callable[[State, Batch, jax.Array], tuple[State, jax.Array]]:
    """The trainer's step as a pure function: (state, batch, key) -> (state, loss).

    A batch has `signal` (batch, time, lead), `meta` (batch, 2) and `label`: integers (batch,) for
    softmax cross-entropy, or 0 and 1 (batch, class) for the binary one. An optional `weight`, of
    the label's shape, scales each term. A denoiser's `label` is the clean signal, and the loss the
    mean squared error; with a `floor` (batch,), it is log(1 + error / floor) of each example.

    The key stays the same from step to step and from device to device. Under `jax.pmap`, give its
    `axis_name`: gradients, batch statistics and dropout are then those of the whole batch.

    >>> import ecgjax
    >>> model = ecgjax.models.create("dse_resnet", 3, widths=(4,), kernel_size=3)
    >>> optimizer, key = optax.sgd(0.1), jax.random.key(0)
    >>> state = jax.jit(lambda: init_state(model, optimizer, (16, 2), key))()
    >>> batch = {"signal": jnp.ones((2, 16, 2)), "meta": jnp.ones((2, 2)), "label": jnp.arange(2)}
    >>> state, loss = jax.jit(make_step(model, optimizer))(state, batch, key)
    >>> int(state.step)
    1
    """
    return partial(take_step, model, optimizer, Mode(train=True, axis_name=axis_name))


def take_step(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    mode: Mode,
    state: State,
    batch: Batch,
    key: jax.Array,
    accumulate: int = 1,
    ema_decay: Any = 0.0,
) -> tuple[State, jax.Array]:
    statistics = dict(state.variables)
    params = statistics.pop("params")
    gradient = partial(_gradient, model, mode, params)
    key = jax.random.fold_in(key, state.step)
    if accumulate == 1:
        statistics, result = gradient(statistics, batch, key)
    else:
        statistics, result = _in_parts(gradient, accumulate, params, statistics, batch, key)
    if mode.axis_name:
        flat, unflatten = ravel_pytree(result)  # for one exchange, after all the others
        result = unflatten(jax.lax.pmean(flat, mode.axis_name))
    loss, grads = result
    # On a CPU, ReLU can turn NaN into 0, and so hide broken weights behind a finite loss.
    sound = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(grads)]).all()
    loss = jnp.where(sound, loss, jnp.nan)

    updates, moments = optimizer.update(grads, state.optimizer, params)
    variables = {**statistics, "params": optax.apply_updates(params, updates)}
    step, average = state.step + 1, state.average
    if average is not None:
        # Debiased as Adam's moments are, so that the random initial weights do not linger.
        share = (1 - ema_decay) / (1 - ema_decay**step)
        average = optax.incremental_update(variables, average, share)
    return State(step, variables, moments, average), loss


def _loss(logits: Any, batch: Batch) -> jax.Array:
    if batch["label"].ndim == 3:
        errors = jnp.square(logits - batch["label"]).mean(axis=(1, 2))
        return (jnp.log1p(errors / batch["floor"]) if "floor" in batch else errors).mean()
    if batch["label"].ndim == 2:
        losses = optax.sigmoid_binary_cross_entropy(logits, batch["label"])
    else:
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch["label"])
    return (losses * batch["weight"] if "weight" in batch else losses).mean()


def _gradient(
    model: nn.Module,
    mode: Mode,
    params: optax.Params,
    statistics: Variables,
    batch: Batch,
    key: jax.Array,
) -> tuple[Variables, tuple[jax.Array, optax.Updates]]:
    """The new batch statistics, and the mean loss with its gradient."""

    def loss_of(params: optax.Params) -> tuple[jax.Array, Any]:
        logits, updated = model.apply(
            {**statistics, "params": params},
            batch["signal"],
            batch["meta"],
            train=mode,
            rngs={"dropout": key},
            mutable=["batch_stats"],
        )
        return _loss(logits, batch), updated

    (loss, updated), grads = jax.value_and_grad(loss_of, has_aux=True)(params)
    return updated, (loss, grads)


def _in_parts(
    gradient: Callable[..., Any],
    count: int,
    params: optax.Params,
    statistics: Variables,
    batch: Batch,
    key: jax.Array,
) -> Any:
    """The mean of `gradient` over `count` parts of the batch, in turn.

    A part is every `count`-th row. So it is the same on any number of devices, and each device
    already holds its share of it.
    """
    parts = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]).swapaxes(0, 1), batch)

    def add(carry: Any, given: tuple[Batch, jax.Array]) -> tuple[Any, None]:
        statistics, result = gradient(carry[0], *given)
        return (statistics, optax.tree.add_scale(carry[1], 1 / count, result)), None

    zero = jnp.zeros(()), optax.tree.zeros_like(params)
    return jax.lax.scan(add, (statistics, zero), (parts, jax.random.split(key, count)))[0]
