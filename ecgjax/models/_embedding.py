"""What any network's last dense layer is given."""

from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from ecgjax._errors import EcgjaxError
from ecgjax.models._variables import Variables


def embed(model: Any, variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
    """(batch, feature). It is read off the traced program, so a model need do nothing for it."""
    traced = jax.make_jaxpr(model.apply)(variables, signal, meta)
    output = traced.out_avals[0].shape
    shapes = [output, (output[0], 1)] if output[-1] == 2 else [output]  # or one logit for both
    inputs = [
        step.invars[0]
        for step in traced.eqns
        if step.primitive.name == "dot_general"
        and [len(operand.aval.shape) for operand in step.invars] == [2, 2]
        and step.outvars[0].aval.shape in shapes
    ]
    if not inputs:
        raise EcgjaxError("the model has no embedding; end it in a dense layer on (batch, feature)")
    debug_info = traced.jaxpr.debug_info._replace(result_paths=("embedding",))
    shortened = traced.replace(
        jaxpr=traced.jaxpr.replace(outvars=inputs[-1:], debug_info=debug_info)
    )
    return jaxpr_as_fun(shortened)(*jax.tree.leaves((variables, signal, meta)))[0]
