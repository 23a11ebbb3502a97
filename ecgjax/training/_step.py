"""The training state, and one pure step on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from ecgjax.models._own import as_network
from ecgjax.models._regressor import Regressor
from ecgjax.models._variables import Network, Variables, init_variables
from ecgjax.nn._mode import Mode
from ecgjax.nn._platform import is_for
from ecgjax.training._losses import Batch, Loss, check_loss, checked_label, mean_loss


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
    variables = init_variables(as_network(model), key, shape)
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
    of the label's shape, scales each term. The key stays the same from step to step and from
    device to device.

    Args:
        model: one of ours, or a Linen module that takes `(signal, meta, train)`.
        optimizer: any of Optax's.
        axis_name: that of `jax.pmap`. Gradients, and in our models batch statistics and dropout,
            are then those of the whole batch.
        loss: "squared" or "absolute" for numbers, or a function of the outputs and the labels.
            Without one, integers (batch,) get softmax cross-entropy, and 0 and 1 (batch, class)
            the binary one. A denoiser's label is the clean signal, and gets the mean squared
            error, or with a `floor` (batch,), log(1 + error / floor). A segmenter's is each
            sample's class (batch, time, lead), or -1 where it is masked.

    Raises:
        EcgjaxError: from the step, if the labels do not fit the loss. Under `jax.jit`, JAX
            passes on the message about their values in an error of its own.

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
        batch = {**batch, "label": checked_label(loss, batch["label"], outputs.shape)}
        return take_step(network, optimizer, mode, state, batch, key, loss=loss)

    return step


def take_step(
    model: Network,
    optimizer: optax.GradientTransformation,
    mode: Mode,
    state: State,
    batch: Batch,
    key: jax.Array,
    accumulate: int = 1,
    ema_decay: Any = 0.0,
    loss: Loss = None,
) -> tuple[State, jax.Array]:
    statistics = dict(state.variables)
    params = statistics.pop("params")
    gradient = partial(_gradient, model, mode, loss, params)
    key = jax.random.fold_in(key, state.step)
    if accumulate == 1:
        statistics, result = gradient(statistics, batch, key)
    else:
        statistics, result = _in_parts(gradient, accumulate, params, statistics, batch, key)
    value, grads = result
    # On a CPU, ReLU can turn NaN into 0, and so hide broken weights behind a finite loss.
    sound = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(grads)]).all()
    result = jnp.where(sound, value, jnp.nan), grads
    if mode.axis_name and is_for("tpu"):  # whose compiler joins the exchanges without a copy
        result = jax.lax.pmean(result, mode.axis_name)
    elif mode.axis_name:
        flat, unflatten = ravel_pytree(result)  # for one exchange, after all the others
        result = unflatten(jax.lax.pmean(flat, mode.axis_name))
    value, grads = result

    updates, moments = optimizer.update(grads, state.optimizer, params)
    variables = {**statistics, "params": optax.apply_updates(params, updates)}
    step, average = state.step + 1, state.average
    if average is not None:
        # Debiased as Adam's moments are, so that the random initial weights do not linger.
        share = (1 - ema_decay) / (1 - ema_decay**step)
        average = optax.incremental_update(variables, average, share)
    return State(step, variables, moments, average), value


def _gradient(
    model: Network,
    mode: Mode,
    loss: Loss,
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
        scales = jnp.array(model.scales)[None, :, 1] if isinstance(model, Regressor) else 1.0
        return mean_loss(loss, logits, batch, scales), updated

    (value, updated), grads = jax.value_and_grad(loss_of, has_aux=True)(params)
    return updated, (value, grads)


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
