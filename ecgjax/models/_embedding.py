"""The features that any network's last dense layer is given."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var, jaxpr_as_fun

from ecgjax._errors import EcgjaxError
from ecgjax.models._variables import Variables


def embed(model: Any, variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
    """(batch, feature). It is read off the traced program, so a model need do nothing for it.

    Where the output joins several dense layers, those that see the signal stand side by side.
    """
    traced = jax.make_jaxpr(model.apply)(variables, signal, meta)
    jaxpr, output = traced.jaxpr, traced.out_avals[0].shape
    shapes = [output, (output[0], 1)] if output[-1] == 2 else [output]  # or one logit for both
    from_signal = {jaxpr.invars[len(jax.tree.leaves(variables))]}
    for step in jaxpr.eqns:
        if not from_signal.isdisjoint(_operands(step)):
            from_signal.update(step.outvars)

    needed = set(jaxpr.outvars)
    features: list[Var] = []
    for step in reversed(jaxpr.eqns):
        if needed.isdisjoint(step.outvars):
            continue
        if _is_dense(step) and step.outvars[0].aval.shape in shapes:
            features = [x for x in _operands(step) if x in from_signal] + features
        else:
            needed.update(_operands(step))
    if not features:
        raise EcgjaxError("the model has no embedding; end it in a dense layer on (batch, feature)")
    features = list(dict.fromkeys(features))
    debug_info = jaxpr.debug_info._replace(result_paths=("embedding",) * len(features))
    shortened = traced.replace(jaxpr=jaxpr.replace(outvars=features, debug_info=debug_info))
    return jnp.concatenate(jaxpr_as_fun(shortened)(*jax.tree.leaves((variables, signal, meta))), 1)


def _operands(step: JaxprEqn) -> list[Var]:
    return [operand for operand in step.invars if isinstance(operand, Var)]


def _is_dense(step: JaxprEqn) -> bool:
    ranks = [len(getattr(operand.aval, "shape", ())) for operand in step.invars]
    return step.primitive.name == "dot_general" and ranks == [2, 2]
