"""The training state and the pure training step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from ecgjax.models._custom import as_network
from ecgjax.models._variables import Network, Variables, init_variables
from ecgjax.nn._mode import Mode
from ecgjax.nn._platform import is_for
from ecgjax.tasks._bare_labels import Loss, check_loss, objective_for
from ecgjax.tasks._objective import Batch, Objective


class State(NamedTuple):
    """What a training step changes.

    Attributes:
        step: how many steps were taken.
        variables: the model's Flax variables.
        optimizer: the Optax state.
        average: the exponential moving average (EMA) of `variables`, if a recipe asks for one.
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
    """The state before the first step, for slices of `shape`: (time, lead). See `make_step`.

    Examples:
        >>> import ecgjax
        >>> model = ecgjax.models.create("compact_cnn", 3, widths=(4,))
        >>> state = jax.jit(lambda key: init_state(model, optax.adam(1e-3), (16, 2), key))(
        ...     jax.random.key(0)
        ... )
        >>> sorted(state.variables)
        ['batch_stats', 'params']
    """
    return state_of(init_variables(as_network(model), key, shape), optimizer)


def state_of(variables: Variables, optimizer: optax.GradientTransformation) -> State:
    return State(jnp.zeros((), jnp.int32), variables, optimizer.init(variables["params"]))


def make_step(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    *,
    axis_name: str | None = None,
    loss: Loss = None,
) -> Callable[[State, Batch, jax.Array], tuple[State, jax.Array]]:
    """The trainer's step as a pure function: (state, batch, key) -> (state, loss).

    A batch has `signal` (batch, time, lead), `meta` (batch, 2) and `label`. An optional `weight`,
    of the label's shape or of (batch,), scales each term. A NaN in a numeric or binary label is
    unknown: it gets no gradient, and the loss is the mean over the others. Pass the same key in
    every step and on every device.

    Args:
        model: a built-in model, or a Linen module that takes `(signal, meta, train)`.
        optimizer: any of Optax's.
        axis_name: the axis of `jax.pmap` or `jax.shard_map`. Gradients are then those of the global
            batch, and in built-in models so are batch norm statistics and dropout. A custom model's
            running statistics are averaged over the devices.
        loss: "squared" or "absolute" for regression, or a function of the outputs and the labels.
            By default, integers (batch,) get softmax cross-entropy, and 0/1 labels (batch, class)
            binary cross-entropy. A denoiser's label is the clean signal, and gets the mean squared
            error, or with a `floor` (batch,), log(1 + error / floor). A segmenter's label is each
            sample's class (batch, time, lead), or -1 where it is masked.

    Raises:
        EcgjaxError: from the step, if the labels do not fit the loss. Under `jax.jit`, JAX
            wraps a message about their values in one of its error types.

    Examples:
        >>> import ecgjax
        >>> model = ecgjax.models.create("dse_resnet", 3, widths=(4,), kernel_size=3)
        >>> optimizer, key = optax.sgd(0.1), jax.random.key(0)
        >>> state = jax.jit(lambda: init_state(model, optimizer, (16, 2), key))()
        >>> batch = dict(signal=jnp.ones((2, 16, 2)), meta=jnp.ones((2, 2)), label=jnp.arange(2))
        >>> state, loss = jax.jit(make_step(model, optimizer))(state, batch, key)
        >>> int(state.step)
        1
    """
    check_loss(loss)
    network, mode = as_network(model), Mode(train=True, axis_name=axis_name)

    def step(state: State, batch: Batch, key: jax.Array) -> tuple[State, jax.Array]:
        outputs = jax.eval_shape(network.apply, state.variables, batch["signal"], batch["meta"])
        objective, label = objective_for(loss, batch["label"], outputs.shape)
        batch = {**batch, "label": label}
        state, value = take_step(network, objective, optimizer, mode, state, batch, key)
        if axis_name and network is not model:
            local = {name: x for name, x in state.variables.items() if name != "params"}
            shared = jax.tree.map(lambda x: jax.lax.pmean(x, axis_name).astype(x.dtype), local)
            state = state._replace(variables=state.variables | shared)
        return state, value

    return step


def take_step(
    model: Network,
    objective: Objective,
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
    gradient = partial(_gradient, model, objective, mode, state.average, params)
    key = jax.random.fold_in(key, state.step)
    if accumulate == 1:
        statistics, result = gradient(statistics, batch, key)
    else:
        zero = 0.0, 0.0 if objective.counts_known else None, optax.tree.zeros_like(params)
        statistics, result = _accumulate(gradient, accumulate, (statistics, zero), batch, key)
    value, count, grads = result
    # On a CPU, ReLU can turn NaN into 0, and so hide broken weights behind a finite loss.
    is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(grads)]).all()
    result = jnp.where(is_finite, value, jnp.nan), count, grads
    if mode.axis_name and is_for("tpu"):  # its compiler merges the all-reduces without a copy
        result = jax.lax.pmean(result, mode.axis_name)
    elif mode.axis_name:
        flat, unflatten = ravel_pytree(result)  # one all-reduce, after all other collectives
        result = unflatten(jax.lax.pmean(flat, mode.axis_name))
    value, count, grads = result
    if count is not None:  # divide last: shards and microbatches differ in their known labels
        value, grads = jax.tree.map(lambda x: x / jnp.maximum(count, 1e-12), (value, grads))

    updates, moments = optimizer.update(grads, state.optimizer, params)
    variables = {**statistics, "params": optax.apply_updates(params, updates)}
    step, average = state.step + 1, state.average
    if average is not None:
        # Debiased as Adam's moments are, so that the random initial weights do not linger.
        step_size = (1 - ema_decay) / (1 - ema_decay**step)
        average = optax.incremental_update(variables, average, step_size)
    return State(step, variables, moments, average), value


def _gradient(
    model: Network,
    objective: Objective,
    mode: Mode,
    average: Variables | None,
    params: optax.Params,
    statistics: Variables,
    batch: Batch,
    key: jax.Array,
) -> tuple[Variables, tuple[jax.Array, jax.Array | None, optax.Updates]]:
    """The new batch norm statistics, and this device's `Objective.loss` with its gradient."""

    def loss_of(params: optax.Params) -> tuple[jax.Array, Any]:
        variables = {**statistics, "params": params}
        value, count, updated = objective.training_loss(model, variables, batch, mode, key, average)
        return value, (count, updated)

    if mode.axis_name:  # or `shard_map` would all-reduce the gradient of replicated weights
        varying = jnp.ravel(batch["signal"])[0]
        params = jax.tree.map(lambda x: x + jnp.zeros_like(varying, x.dtype), params)
    (value, (count, updated)), grads = jax.value_and_grad(loss_of, has_aux=True)(params)
    return updated, (value, count, grads)


def _accumulate(
    gradient: Callable[..., Any],
    count: int,
    start: tuple[Variables, Any],
    batch: Batch,
    key: jax.Array,
) -> Any:
    """Gradient accumulation: the mean of `gradient` over `count` microbatches, in turn.

    A microbatch is every `count`-th row. So it is the same on any number of devices, and each
    device already holds its shard of it.
    """
    microbatches = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]).swapaxes(0, 1), batch)

    def add(carry: Any, microbatch: tuple[Batch, jax.Array]) -> tuple[Any, None]:
        statistics, result = gradient(carry[0], *microbatch)
        return (statistics, optax.tree.add_scale(carry[1], 1 / count, result)), None

    return jax.lax.scan(add, start, (microbatches, jax.random.split(key, count)))[0]
