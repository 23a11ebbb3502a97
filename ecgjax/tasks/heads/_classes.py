"""Heads for single-label and multi-label classification."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth, membership
from ecgjax.metrics._calibration import fit_platt, fit_temperature
from ecgjax.metrics._classification import score_predictions, support_weighted_mean
from ecgjax.metrics._ranking import MIN_CASES
from ecgjax.metrics._thresholds import tune_thresholds
from ecgjax.tasks.heads._head import Head, Shape, Validation

_MIN_CLASS_COUNT = 3  # below it, 1 / ln(count) is above 1, or infinite
_CALIBRATED = "For calibrated probabilities, take {} of that average."


@dataclass(frozen=True)
class Softmax(Head):
    """Single-label head. A case trains on its first class, and any of its classes is correct."""

    calibrates: bool = True

    def label_spec(self, example: Shape) -> tuple[Shape, Any]:
        return (), np.int32

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        label = np.array([classes[0] for classes in truth.classes], np.int32)
        counts = np.bincount(label, minlength=self.width)
        weights = _class_weights(settings, counts, counts)
        return {"label": label} if weights is None else {"label": label, "weight": weights[label]}

    def initial_bias(self, truth: Truth) -> np.ndarray:
        counts = np.bincount([classes[0] for classes in truth.classes], minlength=self.width)
        return np.log((counts + 0.5) / (len(truth.classes) + 1))

    def activate(self, outputs: jax.Array) -> jax.Array:
        return jax.nn.softmax(outputs)

    def merge(self, members: jax.Array) -> jax.Array:
        return jax.nn.logmeanexp(jax.nn.log_softmax(members), axis=0)

    def evidence(self, outputs: jax.Array) -> jax.Array:
        return outputs - outputs.mean()

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        import optax  # slow to import, and prediction needs no loss

        if self.smoothing or self.focal_gamma:
            return cross_entropy(self, outputs, jax.nn.one_hot(label, outputs.shape[-1])).sum(-1)
        return optax.softmax_cross_entropy_with_integer_labels(outputs, label)

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        has = membership(truth.classes, self.width)
        chosen = np.eye(self.width, dtype=bool)[predictions.argmax(axis=1)]
        likelihood = (predictions * has).sum(axis=1).clip(1e-30)
        calibration = fit_temperature(predictions, has) if self.calibrates else None
        scores = _scores(card, truth, chosen, predictions, likelihood)
        return Validation(scores, likelihood.size, (), calibration)

    def export_steps(self, is_calibrated: bool) -> list[str]:
        calibrated = [_CALIBRATED.format("softmax(log(p) / temperature)")] * is_calibrated
        return ["Predict the likeliest class.", *calibrated]


@dataclass(frozen=True)
class Sigmoid(Head):
    """Multi-label head. A label of NaN is unknown."""

    HAS_UNKNOWNS: ClassVar[bool] = True
    HAS_THRESHOLDS: ClassVar[bool] = True

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        has, known = membership(truth.classes, self.width), truth.known(self.width)
        label = np.where(known, has, np.nan).astype(np.float32)
        if (weights := _class_weights(settings, has.sum(axis=0), known.mean(axis=0))) is None:
            return {"label": label}
        return {"label": label, "weight": np.broadcast_to(weights, label.shape)}

    def initial_bias(self, truth: Truth) -> np.ndarray:
        counts = membership(truth.classes, self.width).sum(axis=0)
        shares = (counts + 0.5) / (truth.known(self.width).sum(axis=0) + 1)
        return np.log(shares / (1 - shares))

    def activate(self, outputs: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(outputs)

    def merge(self, members: jax.Array) -> jax.Array:
        both = jax.nn.log_sigmoid(jnp.stack([members, -members]))
        present, absent = jax.nn.logmeanexp(both, axis=1)
        return present - absent

    def filled(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        return jnp.where(self.known(label), label, outputs > 0)

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        import optax

        present = jnp.where(self.known(label), label, 0)
        if self.smoothing or self.focal_gamma:
            both = jnp.stack([outputs, 0 * outputs], -1), jnp.stack([present, 1 - present], -1)
            terms = cross_entropy(self, *both).sum(-1)
        else:
            terms = optax.sigmoid_binary_cross_entropy(outputs, present)
        return jnp.where(self.known(label), terms, 0)

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        has, known = membership(truth.classes, self.width), truth.known(self.width)
        predictions = np.where(known, predictions, np.nan)
        calibration = fit_platt(predictions, has)
        thresholds = tune_thresholds(has, predictions, calibration)
        likelihood = np.where(has, predictions, 1 - predictions).clip(1e-7)[known]
        scores = _scores(card, truth, predictions >= thresholds, predictions, likelihood)
        return Validation(scores, likelihood.size, thresholds, calibration)

    def export_steps(self, is_calibrated: bool) -> list[str]:
        calibrated = [_CALIBRATED.format("sigmoid(logit(p) / temperature + shifts)")]
        return ["Predict each class that reaches its threshold.", *calibrated * is_calibrated]


def cross_entropy(head: Head, logits: jax.Array, one_hot: jax.Array) -> jax.Array:
    """Each class's term, with the head's label smoothing and focal weight. Zeros are no label."""
    log_p, target = jax.nn.log_softmax(logits), one_hot
    if head.smoothing:
        target = target + head.smoothing * (target.mean(axis=-1, keepdims=True) - target)
    if head.focal_gamma:
        target = target * jnp.maximum(-jnp.expm1(log_p), 1e-12) ** head.focal_gamma
    return -target * log_p


def _class_weights(settings: Train, counts: np.ndarray, terms: np.ndarray) -> np.ndarray | None:
    """Class weights that average 1 over the loss's `terms`, so the learning rate is unaffected."""
    if settings.class_weights == "none":
        return None
    if settings.class_weights == "inverse_log":
        weights = 1 / np.log(np.maximum(counts, _MIN_CLASS_COUNT))
    elif settings.class_weights == "inverse":
        weights = 1 / np.maximum(counts, 1)
    else:
        weights = np.array(settings.class_weights)
    return (weights / np.average(weights, weights=terms)).astype(np.float32)


def _scores(
    card: Card, truth: Truth, chosen: np.ndarray, probabilities: np.ndarray, likelihood: np.ndarray
) -> dict[str, float | None]:
    metrics = score_predictions(card, truth.classes, chosen, probabilities)
    scores = {
        "loss": -np.log(likelihood).mean(),
        "accuracy": metrics["accuracy"] or 0,
        "macro_f1": metrics["macro_f1"] or 0,
        "micro_f1": metrics.get("micro_f1", metrics["accuracy"]) or 0,
        "macro_auc": metrics["macro_auc"],
    }
    per_class = list(metrics["per_class"].values())
    rows = [per_class[index] for index in card.scored_classes]
    if any(0 < row["n"] < MIN_CASES for row in rows):
        scores |= {f"steady_macro_{key}": support_weighted_mean(rows, key) for key in ("f1", "auc")}
    return scores
