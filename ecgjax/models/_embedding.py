"""Embeddings: the input of any network's last dense layer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var, jaxpr_as_fun

from ecgjax._errors import EcgjaxError
from ecgjax.models._encoder import Encoder
from ecgjax.models._variables import Variables


def embed(model: Any, variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
    """The (batch, feature) embedding. It is read off the jaxpr, so a model needs no hook for it.

    If the output joins several dense layers, their signal-dependent inputs are concatenated.
    """
    if isinstance(model, Encoder):
        return model.apply(variables, signal)
    traced = jax.make_jaxpr(model.apply)(variables, signal, meta)
    jaxpr, output = traced.jaxpr, traced.out_avals[0].shape
    shapes = [output, (output[0], 1)] if output[-1] == 2 else [output]  # or one logit for both
    from_signal = {jaxpr.invars[len(jax.tree.leaves(variables))]}
    for eqn in jaxpr.eqns:
        if not from_signal.isdisjoint(_operands(eqn)):
            from_signal.update(eqn.outvars)

    needed = set(jaxpr.outvars)
    features: list[Var] = []
    for eqn in reversed(jaxpr.eqns):
        if needed.isdisjoint(eqn.outvars):
            continue
        if _is_dense(eqn) and eqn.outvars[0].aval.shape in shapes:
            features = [x for x in _operands(eqn) if x in from_signal] + features
        else:
            needed.update(_operands(eqn))
    if not features:
        raise EcgjaxError("the model has no embedding; end it in a dense layer on (batch, feature)")
    features = list(dict.fromkeys(features))
    debug_info = jaxpr.debug_info._replace(result_paths=("embedding",) * len(features))
    shortened = traced.replace(jaxpr=jaxpr.replace(outvars=features, debug_info=debug_info))
    return jnp.concatenate(jaxpr_as_fun(shortened)(*jax.tree.leaves((variables, signal, meta))), 1)


def _operands(eqn: JaxprEqn) -> list[Var]:
    return [operand for operand in eqn.invars if isinstance(operand, Var)]


def _is_dense(eqn: JaxprEqn) -> bool:
    ranks = [len(getattr(operand.aval, "shape", ())) for operand in eqn.invars]
    return eqn.primitive.name == "dot_general" and ranks == [2, 2]
