"""The objective for `make_step`, which has no recipe and infers it from the labels' shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax._errors import EcgjaxError, suggest
from ecgjax.tasks._objective import LossFunction, Objective
from ecgjax.tasks.heads._classes import Sigmoid, Softmax
from ecgjax.tasks.heads._head import Head, Shape
from ecgjax.tasks.heads._numeric import POWERS, Numeric
from ecgjax.tasks.heads._per_sample import Samples, Signal

Loss = str | LossFunction | None

_REMEDY = 'for numbers, give make_step loss="squared" or "absolute"'


def check_loss(loss: Loss) -> None:
    if isinstance(loss, str) and loss not in POWERS:
        raise EcgjaxError(f"unknown loss '{loss}'; {suggest(loss, POWERS)}, or give a function")


def objective_for(loss: Loss, label: Any, outputs: Shape) -> tuple[Objective, Any]:
    """The objective and the checked label. Under `jit`, label values are checked at run time."""
    width, fits = outputs[-1], outputs in (label.shape, (*label.shape, 1))
    function = loss if callable(loss) else None
    if len(outputs) == 4 and label.shape == outputs[:3] and not isinstance(loss, str):
        return Objective((Samples(width),), function=function), label
    if function:
        is_numeric = fits and jnp.issubdtype(label.dtype, jnp.floating)
        return Objective((Numeric(width) if is_numeric else Head(width),), function=function), label
    if not loss and label.ndim == 1:
        if not jnp.issubdtype(label.dtype, jnp.integer):
            raise EcgjaxError(f"labels of shape (batch,) must be integer classes; {_REMEDY}")
        return Objective((Softmax(width),)), _check_range(label, width - 1)
    if not fits:
        raise EcgjaxError(f"the labels have shape {label.shape}, and the model's output {outputs}")
    if isinstance(loss, str):
        return Objective((Numeric(width, POWERS[loss]),)), label
    if label.ndim == 3:
        return Objective((Signal(width),)), label
    return Objective((Sigmoid(width),)), _check_range(label, 1)


def _check_range(label: Any, highest: int) -> Any:
    def refuse(values: Any) -> Any:
        if ((values < 0) | (values > highest)).any():
            raise EcgjaxError(
                f"the labels run from {np.nanmin(values):g} to {np.nanmax(values):g}, and "
                f"cross-entropy takes 0 to {highest}; {_REMEDY}"
            )
        return values

    def on_host(values: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct(values.shape, values.dtype)
        checked = jax.pure_callback(
            lambda x: refuse(np.asarray(x)), like, values, vmap_method="sequential"
        )
        return checked + jnp.zeros_like(values)  # under `shard_map`, it varies as the labels do

    if not isinstance(label, jax.core.Tracer):
        return refuse(label)
    return jax.lax.cond(((label < 0) | (label > highest)).any(), on_host, lambda x: x, label)
