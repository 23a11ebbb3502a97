"""What a step minimises."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ecgjax._errors import EcgjaxError, suggest

Batch = dict[str, Any]
# None is the cross-entropy of classes, or a denoiser's squared error.
Loss = str | Callable[[jax.Array, jax.Array], jax.Array] | None

_OF_ERRORS = {"squared": jnp.square, "absolute": jnp.abs}
_REMEDY = 'for numbers, give make_step loss="squared" or "absolute"'


def mean_loss(loss: Loss, outputs: jax.Array, batch: Batch, scales: Any = 1.0) -> jax.Array:
    """A regression's errors count in its targets' `scales`, and not where the label is NaN."""
    label = batch["label"]
    if loss is None:
        if outputs.ndim == 4:  # a class for each sample, or -1 where it is masked
            chosen = jax.nn.one_hot(label, outputs.shape[-1], dtype=bool)
            return -jnp.where(chosen, jax.nn.log_softmax(outputs), 0).sum(axis=-1).mean()
        if label.ndim == 3:
            errors = jnp.square(outputs - label).mean(axis=(1, 2))
            return (jnp.log1p(errors / batch["floor"]) if "floor" in batch else errors).mean()
        if label.ndim == 2:
            losses = optax.sigmoid_binary_cross_entropy(outputs, label)
        else:
            losses = optax.softmax_cross_entropy_with_integer_labels(outputs, label)
    elif callable(loss):
        losses = jnp.asarray(loss(outputs, _known(label, outputs)))
    else:
        label = _known(label.reshape(outputs.shape), outputs)
        losses = _OF_ERRORS[loss]((outputs - label) / scales)
    if "weight" in batch and losses.shape != batch["weight"].shape:
        raise EcgjaxError(
            f"the loss has shape {losses.shape}, and its weights {batch['weight'].shape}; return "
            "one term for each label, or drop the weights"
        )
    return (losses * batch["weight"] if "weight" in batch else losses).mean()


def _known(label: jax.Array, outputs: jax.Array) -> jax.Array:
    """An unknown number is taken to be whatever the model says, and so has no error."""
    if label.shape != outputs.shape:
        return label
    return jnp.where(jnp.isnan(label), jax.lax.stop_gradient(outputs), label)


def check_loss(loss: Loss) -> None:
    if isinstance(loss, str) and loss not in _OF_ERRORS:
        raise EcgjaxError(f"unknown loss '{loss}'; {suggest(loss, _OF_ERRORS)}, or give a function")


def checked_label(loss: Loss, label: Any, outputs: tuple[int, ...]) -> Any:
    """The label, if it fits the loss. Under `jit`, its values are checked when the step runs."""
    if callable(loss) or (len(outputs) == 4 and label.shape == outputs[:3]):
        return label
    is_class = not loss and label.ndim == 1
    if not is_class and label.shape != outputs and (*label.shape, 1) != outputs:
        raise EcgjaxError(f"the labels have shape {label.shape}, and the model's output {outputs}")
    if loss or label.ndim == 3:
        return label
    if is_class and not jnp.issubdtype(label.dtype, jnp.integer):
        raise EcgjaxError(f"labels of shape (batch,) must be integer classes; {_REMEDY}")
    highest = outputs[-1] - 1 if is_class else 1

    def refuse(values: Any) -> Any:
        if not ((values >= 0) & (values <= highest)).all():
            raise EcgjaxError(
                f"the labels run from {values.min():g} to {values.max():g}, and cross-entropy "
                f"takes 0 to {highest}; {_REMEDY}"
            )
        return values

    def on_host(values: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct(values.shape, values.dtype)
        return jax.pure_callback(
            lambda own: refuse(np.asarray(own)), like, values, vmap_method="sequential"
        )

    if not isinstance(label, jax.core.Tracer):
        return refuse(label)
    fits = ((label >= 0) & (label <= highest)).all()
    return jax.lax.cond(fits, lambda values: values, on_host, label)
