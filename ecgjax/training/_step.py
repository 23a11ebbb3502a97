"""The training state, and one pure step on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from ecgjax.training._mesh import Placement

Variables = dict[str, Any]


class State(NamedTuple):
    step: jax.Array
    variables: Variables
    optimizer: optax.OptState


Step = Callable[[State, dict[str, Any], jax.Array], tuple[State, jax.Array]]


def init_variables(model: nn.Module, key: jax.Array, shape: tuple[int, int]) -> Variables:
    """`shape` is one slice's: (time, lead)."""
    return dict(model.init(key, jnp.zeros((1, *shape)), jnp.zeros((1, 2))))


def init_state(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    shape: tuple[int, int],
    key: jax.Array,
) -> State:
    variables = init_variables(model, key, shape)
    return State(jnp.zeros((), jnp.int32), variables, optimizer.init(variables["params"]))


def make_step(model: nn.Module, optimizer: optax.GradientTransformation) -> Step:
    """(state, batch, key) -> (state, loss). The key stays the same: the step is folded into it."""

    def step(state: State, batch: dict[str, Any], key: jax.Array) -> tuple[State, jax.Array]:
        def loss_of(params: optax.Params) -> tuple[jax.Array, Any]:
            logits, statistics = model.apply(
                {**state.variables, "params": params},
                batch["signal"],
                batch["meta"],
                train=True,
                rngs={"dropout": jax.random.fold_in(key, state.step)},
                mutable=["batch_stats"],
            )
            losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch["label"])
            return losses.mean(), statistics

        params = state.variables["params"]
        (loss, statistics), grads = jax.value_and_grad(loss_of, has_aux=True)(params)
        updates, moments = optimizer.update(grads, state.optimizer, params)
        variables = {**statistics, "params": optax.apply_updates(params, updates)}
        return State(state.step + 1, variables, moments), loss

    return step


def jit_step(step: Step, on: Placement) -> Any:
    """The step over a mesh. It consumes the state that it is given."""
    return jax.jit(
        step,
        in_shardings=(on.replicated, on.by_batch, on.replicated),
        out_shardings=on.replicated,
        donate_argnums=0,
    )
