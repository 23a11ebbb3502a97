"""The base class of heads. A head interprets some columns of a network's last layer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth
from ecgjax.metrics._calibration import Calibration
from ecgjax.metrics._operating_point import ValidationRisks

Shape = tuple[int, ...]


class Validation(NamedTuple):
    scores: dict[str, Any]
    labels: float  # how many known labels the loss is averaged over
    thresholds: Sequence[float] = ()
    calibration: Calibration | None = None
    risks: dict[str, ValidationRisks] = {}  # noqa: RUF012  # of each binary target


@dataclass(frozen=True)
class Head:
    """The base class. By itself it serves a custom loss, with labels of any shape."""

    width: int
    smoothing: float = field(default=0.0, kw_only=True)  # these two shape a loss on classes
    focal_gamma: float = field(default=0.0, kw_only=True)

    HAS_UNKNOWNS: ClassVar[bool] = False  # whether a batch's labels may be unknown
    AVERAGES_KNOWN: ClassVar[bool] = True  # whether its loss is divided by the known labels' count
    HAS_THRESHOLDS: ClassVar[bool] = False
    # The validation scores that a sweep lists, the main one last, and the test scores that an
    # ablation shows.
    VALIDATED: ClassVar[tuple[str, ...]] = ("accuracy", "macro_f1")
    COMPARED: ClassVar[tuple[str, ...]] = ("macro_auc", "macro_f1")
    # An export's outputs before and after the activation. Without a name, the former is left out.
    EXPORTED: ClassVar[tuple[str, str]] = ("logits", "probabilities")

    @property
    def predicted_width(self) -> int:
        """The number of columns that `activate` gives."""
        return self.width

    def output_shape(self, example: Shape) -> Shape:
        return (self.width,)

    def label_spec(self, example: Shape) -> tuple[Shape, Any]:
        """The shape and dtype of one example's label."""
        return self.output_shape(example), np.float32

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        """A batch's `label`, and optionally its `weight`, for each training case."""
        raise NotImplementedError

    def initial_bias(self, truth: Truth) -> np.ndarray:
        """The last layer's initial bias under `train.start_at_prior`."""
        return np.zeros(self.width)

    def in_units(self, outputs: jax.Array) -> jax.Array:
        """The network's raw outputs in the target's units, as losses and users get them."""
        return outputs

    def activate(self, outputs: jax.Array) -> jax.Array:
        return outputs

    def merge(self, members: jax.Array) -> jax.Array:
        """The outputs whose activation is the mean of the members' activations."""
        return members.mean(axis=0)

    def evidence(self, outputs: jax.Array) -> jax.Array:
        """The score that attribution differentiates, for each output."""
        return outputs

    def known(self, label: jax.Array) -> jax.Array:
        return label == label

    def filled(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        """The label with harmless values in place of unknown ones, for a custom loss."""
        return label

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        """One loss term for each label, which is 0 if the label is unknown."""
        raise NotImplementedError

    def mean(self, losses: jax.Array, weights: Any, batch: dict[str, Any]) -> jax.Array:
        return (losses * weights).mean()

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """Scores as in the final evaluation, and the calibration and thresholds fitted here."""
        raise NotImplementedError

    def export_steps(self, is_calibrated: bool) -> list[str]:
        """Instructions for an export's user, from the averaged outputs to the prediction."""
        return []
