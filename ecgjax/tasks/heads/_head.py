"""A head gives meaning to some outputs of a network's last layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth
from ecgjax.metrics._calibration import Calibration

Shape = tuple[int, ...]


class Validation(NamedTuple):
    scores: dict[str, Any]
    labels: int  # the known labels that the loss is the mean of
    thresholds: Sequence[float] = ()
    calibration: Calibration | None = None


@dataclass(frozen=True)
class Head:
    """The base class, which by itself serves a user's loss on labels of any form."""

    width: int

    HAS_UNKNOWNS: ClassVar[bool] = False  # whether a batch's labels may be unknown
    HAS_THRESHOLDS: ClassVar[bool] = False
    # The validation scores that a sweep lists, the main one last, and the test scores that an
    # ablation shows.
    VALIDATED: ClassVar[tuple[str, ...]] = ("accuracy", "macro_f1")
    COMPARED: ClassVar[tuple[str, ...]] = ("macro_auc", "macro_f1")
    # An export's outputs before and after the activation. Without a name, the former is left out.
    EXPORTED: ClassVar[tuple[str, str]] = ("logits", "probabilities")

    def output_shape(self, example: Shape) -> Shape:
        return (self.width,)

    def label_spec(self, example: Shape) -> tuple[Shape, Any]:
        """The shape and dtype of one example's label."""
        return self.output_shape(example), np.float32

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        """A batch's `label`, and perhaps its `weight`, for each training case."""
        raise NotImplementedError

    def initial_bias(self, truth: Truth) -> np.ndarray:
        """For `train.start_at_prior`."""
        return np.zeros(self.width)

    def in_units(self, outputs: jax.Array) -> jax.Array:
        """The network's outputs as losses and users get them."""
        return outputs

    def activate(self, outputs: jax.Array) -> jax.Array:
        return outputs

    def merge(self, members: jax.Array) -> jax.Array:
        """The outputs whose activation is the mean of the members' activations."""
        return members.mean(axis=0)

    def evidence(self, outputs: jax.Array) -> jax.Array:
        """What attribution differentiates, for each output."""
        return outputs

    def known(self, label: jax.Array) -> jax.Array:
        return label == label

    def filled(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        """For a user's loss: the label with a harmless value wherever it is unknown."""
        return label

    def losses(self, outputs: jax.Array, label: jax.Array) -> jax.Array:
        """One for each label, and 0 where that is unknown."""
        raise NotImplementedError

    def mean(self, losses: jax.Array, weights: Any, batch: dict[str, Any]) -> jax.Array:
        return (losses * weights).mean()

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """Scored as in the final evaluation, with the calibration and thresholds that they give."""
        raise NotImplementedError

    def export_steps(self, is_calibrated: bool) -> list[str]:
        """In words, from the joined outputs to the prediction."""
        return []
