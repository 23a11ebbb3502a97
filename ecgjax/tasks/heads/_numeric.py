"""The regression head, for one number per record."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth
from ecgjax.metrics._regression import point_scores
from ecgjax.tasks.heads._head import Head, Validation

POWERS = {"squared": 2, "absolute": 1}  # each loss's exponent of the error


@dataclass(frozen=True)
class Numeric(Head):
    """One target, standardised for the network and the loss. A label of NaN is unknown."""

    power: int = 2
    column: int = 0  # among the targets
    scale: tuple[float, float] = (0.0, 1.0)  # the training records' mean and standard deviation

    HAS_UNKNOWNS: ClassVar[bool] = True
    VALIDATED: ClassVar[tuple[str, ...]] = ("rmse", "mae")
    COMPARED: ClassVar[tuple[str, ...]] = ("mae", "r")
    EXPORTED: ClassVar[tuple[str, str]] = ("", "values")

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        return {"label": np.array(truth.values, np.float32)[:, [self.column]]}

    def in_units(self, outputs: jax.Array) -> jax.Array:
        return self.scale[0] + self.scale[1] * outputs

    def filled(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        return jnp.where(self.known(label), label, outputs.reshape(label.shape))

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        errors = jnp.where(self.known(label), outputs.reshape(label.shape) - label, 0)
        return abs(errors / self.scale[1]) ** self.power

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        actual = np.array(truth.values)[:, self.column]
        if not (known := ~np.isnan(actual)).any():
            return Validation({"loss": 0.0}, 0)
        actual, predicted = actual[known], predictions[known, 0]
        loss = (abs((predicted - actual) / self.scale[1]) ** self.power).mean()
        return Validation({"loss": loss, **point_scores(actual, predicted)}, len(actual))

    def export_steps(self, is_calibrated: bool) -> list[str]:
        return ["The values are in the targets' own units."]
