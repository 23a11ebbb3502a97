"""The heads of an outcome study, one for each key of `[targets]`.

Each known label adds its loss, times its target's `weight`, and a blank adds nothing. A target
with many blanks therefore counts less, unless you raise its weight. The sum is divided by the
batch size and the sum of the weights. That is a constant, so it does not matter how the blanks are
spread over devices and microbatches.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth
from ecgjax.metrics._operating_point import ValidationRisks
from ecgjax.metrics._ranking import areas
from ecgjax.metrics._regression import point_scores
from ecgjax.tasks.heads._classes import Sigmoid, Softmax, cross_entropy
from ecgjax.tasks.heads._head import Head, Shape, Validation
from ecgjax.tasks.heads._numeric import Numeric

Scores = dict[str, float | None]


@dataclass(frozen=True)
class Outcome(Head):
    """The base class. A label has a column for each logit, and is NaN where it is unknown."""

    name: str = ""
    weight: float = 1.0
    column: int = 0  # its first among a record's values

    KIND: ClassVar[str]
    HAS_UNKNOWNS: ClassVar[bool] = True
    HAS_THRESHOLDS: ClassVar[bool] = False
    AVERAGES_KNOWN: ClassVar[bool] = False
    SHARES_SLOPES: ClassVar[bool] = False  # whether a baseline has one slope for all its logits
    EXPORTED: ClassVar[tuple[str, str]] = ("", "values")

    @property
    def outputs(self) -> tuple[str, ...]:
        """The name of each column of its predictions."""
        return (self.name,)

    @property
    def predicted_width(self) -> int:
        return len(self.outputs)

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels of records with these values, and the weight of each in the likelihood."""
        label = values[:, [self.column]].astype(np.float32)
        return label, np.ones_like(label)

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        label, weight = self.encode(np.array(truth.values))
        return {"label": label, "weight": weight * self.weight}

    def is_known(self, values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values[:, self.column])

    def prior(self, values: np.ndarray) -> np.ndarray:
        """The logits that predict the training records' frequencies."""
        label, weight = self.encode(values)
        shares = (np.nansum(label, axis=0) + 0.5) / ((weight * (label == label)).sum(axis=0) + 1)
        return np.log(shares / (1 - shares))

    def initial_bias(self, truth: Truth) -> np.ndarray:
        return self.prior(np.array(truth.values))

    def fault(self, values: np.ndarray) -> str:
        """Why the training records with these values cannot teach this target, if so."""
        different = np.unique(values[self.is_known(values), self.column])
        return "has no two different values among the training records" * (len(different) < 2)

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        known = self.is_known(values := np.array(truth.values))
        predictions, values = predictions[known], values[known, self.column :]
        scores = self.scores(predictions, values) if known.any() else {"loss": 0.0}
        named = {f"{self.name}_{key}": value for key, value in scores.items() if known.any()}
        risks = self.validation_risks(predictions, values)
        return Validation(named | scores, self.weight * known.sum(), risks=risks)

    def scores(self, predictions: np.ndarray, values: np.ndarray) -> Scores:
        """The validation loss and scores of known `values`, which start at its own column."""
        raise NotImplementedError

    def validation_risks(
        self, predictions: np.ndarray, values: np.ndarray
    ) -> dict[str, ValidationRisks]:
        return {}


def log_loss(positive: np.ndarray, risk: np.ndarray) -> np.ndarray:
    return -np.log(np.where(positive, risk, 1 - risk).clip(1e-7))


@dataclass(frozen=True)
class Binary(Outcome, Sigmoid):
    """The probability that an outcome is present."""

    KIND: ClassVar[str] = "binary"
    VALIDATED: ClassVar[tuple[str, ...]] = ("auc",)
    COMPARED: ClassVar[tuple[str, ...]] = ("auc", "auprc")

    def scores(self, predictions: np.ndarray, values: np.ndarray) -> Scores:
        positive, risk = values[:, 0] == 1, predictions[:, 0]
        return {"loss": log_loss(positive, risk).mean(), "auc": areas(positive, risk)[0]}

    def validation_risks(
        self, predictions: np.ndarray, values: np.ndarray
    ) -> dict[str, ValidationRisks]:
        return {self.name: ValidationRisks.of(values[:, 0] == 1, predictions[:, 0])}

    def export_steps(self, is_calibrated: bool) -> list[str]:
        return ["A binary target's value is its probability. It is positive from its threshold on."]


@dataclass(frozen=True)
class Classes(Outcome, Softmax):
    """The probability of each of a target's values. The label is one-hot."""

    levels: tuple[str, ...] = ()

    KIND: ClassVar[str] = "class"
    VALIDATED: ClassVar[tuple[str, ...]] = ("accuracy", "auc")
    COMPARED: ClassVar[tuple[str, ...]] = ("auc", "accuracy")

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_{level}" for level in self.levels)

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = values[:, [self.column]]
        label = np.where(np.isnan(index), np.nan, index == np.arange(self.width)).astype(np.float32)
        return label, np.ones_like(label)

    def prior(self, values: np.ndarray) -> np.ndarray:
        counts = np.nansum(self.encode(values)[0], axis=0) + 0.5
        return np.log(counts / counts.sum())

    def label_spec(self, example: Shape) -> tuple[Shape, Any]:
        return (self.width,), np.float32

    def filled(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        return jnp.where(self.known(label), label, self.activate(outputs))

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        return cross_entropy(self, outputs, jnp.where(self.known(label), label, 0))

    def scores(self, predictions: np.ndarray, values: np.ndarray) -> Scores:
        has = values[:, :1] == np.arange(self.width)
        aucs = [auc for auc, _ in map(areas, has.T, predictions.T) if auc is not None]
        return {
            "loss": -np.log(predictions[has].clip(1e-7)).mean(),
            "accuracy": (predictions.argmax(axis=1) == values[:, 0]).mean(),
            "auc": float(np.mean(aucs)) if aucs else None,
        }

    def export_steps(self, is_calibrated: bool) -> list[str]:
        return ["A class target has a probability for each class. Predict the likeliest."]


@dataclass(frozen=True)
class Number(Outcome, Numeric):
    """A measurement, which the network predicts in standard deviations."""

    KIND: ClassVar[str] = "number"

    def prior(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(1)

    def scores(self, predictions: np.ndarray, values: np.ndarray) -> Scores:
        actual, predicted = values[:, 0], predictions[:, 0]
        loss = (abs((predicted - actual) / self.scale[1]) ** self.power).mean()
        return {"loss": loss, **point_scores(actual, predicted)}
