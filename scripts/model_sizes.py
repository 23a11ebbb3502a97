"""Each model's parameters, and its FLOPs for one example, at its paper's size and input.

FLOPs are twice the multiply-adds of the direct convolutions and the matmuls. They are
counted in the jaxpr, because XLA's cost analysis takes a scan's body only once.
"""

import math

import jax
import jax.numpy as jnp
from jax.extend import core

from ecgjax.models import create

BEATS = {
    **dict.fromkeys(("drsl", "idrsn", "drsn"), ((300, 1), 4)),
    "heartbeat_cnn": ((300, 2), 2),
    "beat_cnn": ((289, 1), 8),
    "beat_context": ((128, 8), 4),
    "mlp": ((90, 1), 2),
}


def task(name: str) -> tuple[tuple[int, ...], int]:
    """The paper's input and number of classes."""
    if name == "dse_resnet":
        return (8192, 12), 9
    if name.startswith("block_"):
        return (2048, 12, 12), 9
    if name.startswith(("lcnn", "cnn_")):
        return (1900 if name == "cnn_r" else 1700, 8), 2
    if name.endswith("_denoiser"):
        return (3600 if name == "unet_denoiser" else 300, 1), 0
    if name in ("resnet1d", "resnet1d_s4", "s4") or name.startswith("vit_"):
        return (250, 12), 75
    if name == "compact_cnn":
        return (896, 12), 4
    return BEATS.get(name, ((5000, 8), 34))


def flops(program: core.Jaxpr) -> int:
    total = 0
    for equation in program.eqns:
        options, terms = equation.params, 0
        if equation.primitive.name == "dot_general":
            (summed, _), _ = options["dimension_numbers"]
            terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif equation.primitive.name == "conv_general_dilated":
            kernel = equation.invars[1].aval
            terms = kernel.size // kernel.shape[options["dimension_numbers"].rhs_spec[0]]
        total += 2 * terms * equation.outvars[0].aval.size
        total += options.get("length", 1) * sum(map(flops, core.jaxprs_in_params(options)))
    return total


def sizes(name: str) -> list[str]:
    """A model's input shape, classes, parameters and MFLOPs, as cells of the reference's table."""
    shape, classes = task(name)
    model, signal = create(name, classes), jnp.zeros((1, *shape))
    model = model.clone(conv="direct") if hasattr(model, "conv") else model
    variables = jax.eval_shape(model.init, jax.random.key(0), signal)
    count = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    work = flops(jax.make_jaxpr(model.apply)(variables, signal).jaxpr)
    return [" x ".join(map(str, shape)), str(classes), f"{count:,}", f"{work / 1e6:,.1f}"]
