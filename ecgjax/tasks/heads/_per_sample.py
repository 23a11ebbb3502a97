"""Heads with an output for each sample. They validate on summary statistics of each case."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Truth
from ecgjax.metrics._samples import sample_scores
from ecgjax.nn._platform import cpu_barrier
from ecgjax.tasks.heads._classes import Softmax
from ecgjax.tasks.heads._head import Head, Shape, Validation


@dataclass(frozen=True)
class Samples(Softmax):
    """Segmentation head: a class for each sample of each lead. A label of -1 is unknown."""

    HAS_UNKNOWNS: ClassVar[bool] = True
    COMPARED: ClassVar[tuple[str, ...]] = ("macro_f1", "accuracy")

    def output_shape(self, example: Shape) -> Shape:
        return *example, self.width

    def label_spec(self, example: Shape) -> tuple[Shape, Any]:
        return example, np.int32

    def known(self, label: jax.Array) -> jax.Array:
        return label >= 0

    def activate(self, outputs: jax.Array) -> jax.Array:
        # On a CPU, an exponential that is fused with a transpose is not vectorised.
        powers = cpu_barrier(jnp.exp(cpu_barrier(outputs - outputs.max(axis=-1, keepdims=True))))
        return powers / powers.sum(axis=-1, keepdims=True)

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        if self.smoothing or self.focal_gamma:
            return super().losses(outputs, label)
        chosen = jax.nn.one_hot(label, self.width, dtype=bool)
        return -jnp.where(chosen, jax.nn.log_softmax(outputs), 0).sum(axis=-1)

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """Each row of `predictions` is a record's confusion matrix, and then its summed loss."""
        total = predictions.sum(axis=0)
        metrics = sample_scores(total[:-1].reshape(self.width, -1), list(card.classes))
        scores = {key: metrics[key] for key in self.VALIDATED}
        return Validation({"loss": total[-1] / max(metrics["n"], 1), **scores}, metrics["n"])


@dataclass(frozen=True)
class Signal(Head):
    """Denoising head. If a batch has a `floor`, an example's loss is log(1 + error / floor)."""

    VALIDATED: ClassVar[tuple[str, ...]] = ("snr_db",)
    COMPARED: ClassVar[tuple[str, ...]] = ("snr_db", "rmse_mv")
    EXPORTED: ClassVar[tuple[str, str]] = ("", "denoised")

    def output_shape(self, example: Shape) -> Shape:
        return example

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        return jnp.square(outputs - label)

    def mean(self, losses: jax.Array, weights: Any, batch: dict[str, Any]) -> jax.Array:
        if "floor" not in batch:
            return super().mean(losses, weights, batch)
        errors = (losses * weights).mean(axis=(1, 2))
        weight = jnp.mean(weights, axis=(1, 2)) if jnp.ndim(weights) else weights
        return (weight * jnp.log1p(errors / jnp.maximum(weight, 1e-12) / batch["floor"])).mean()

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """Each row of `predictions` is a window's loss and SNR."""
        loss, snr_db = predictions.mean(axis=0)
        return Validation({"loss": loss, "snr_db": snr_db}, len(predictions))
