"""Learning rates that differ by layer, for fine-tuning."""

import re
from typing import Any

import jax
import optax

from ecgjax.models._variables import Network
from ecgjax.runs._checkpoints import named_leaves
from ecgjax.runs._run import abstract_variables
from ecgjax.tasks._task import Task


def with_trunk_rate(
    inner: optax.GradientTransformation,
    rate: Any,
    new_layers: tuple[str, ...],
    factors: tuple[float, ...] = (),
) -> optax.GradientTransformation:
    """Scale the updates of all but the new layers by `rate`, and by each weight's factor.

    A `rate` of None freezes those layers.
    """

    def scaled(tree: Any) -> Any:
        trunk = optax.tree.zeros_like(tree) if rate is None else optax.tree.scale(rate, tree)
        if factors:
            each = jax.tree.unflatten(jax.tree.structure(tree), factors)
            trunk = jax.tree.map(lambda update, factor: factor * update, trunk, each)
        return {**trunk, **{name: tree[name] for name in new_layers if name in tree}}

    def update(grads: Any, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        updates, state = inner.update(scaled(grads) if rate is None else grads, state, params)
        return scaled(updates), state

    return optax.GradientTransformation(inner.init, update)


def layer_factors(
    model: Network, task: Task, decay: float, new_layers: tuple[str, ...]
) -> tuple[float, ...]:
    """For each weight, `decay` to the power of its layer's depth, which is 1 next to the head.

    A layer is a top-level module with its norm. They are in the order of their first use.
    """
    variables, spec = abstract_variables(model, task), task.batch_spec(1)

    def forward(params: Any, variables: Any, signal: Any, meta: Any) -> Any:
        return model.apply(variables | {"params": params}, signal, meta)

    params = variables["params"]
    jaxpr = jax.make_jaxpr(forward)(params, variables, spec["signal"], spec["meta"]).jaxpr
    layers = [re.sub(r"^member\d+\.|(_norm)?\..*", "", name) for name in named_leaves(params)]
    layer_of = dict(zip(map(id, jaxpr.invars), layers, strict=False))
    used = (layer_of.get(id(operand)) for eqn in jaxpr.eqns for operand in eqn.invars)
    order = [layer for layer in dict.fromkeys(used) if layer and layer not in new_layers]
    depths = {layer: len(order) - index for index, layer in enumerate(order)}
    return tuple(decay ** depths.get(layer, 0) for layer in layers)
