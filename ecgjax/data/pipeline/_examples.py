"""The interface between a task and the pipeline. Prediction imports it, so it avoids grain."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

Batch = dict[str, np.ndarray]  # see `ecgjax.training.make_step`
Draw = tuple[int, np.random.Generator]  # an example's index, and its random generator


class Examples(Protocol):
    """A task's training examples. They are pickled for worker processes."""

    @property
    def pools(self) -> Sequence[np.ndarray]:
        """Example indices: one array, or one per class when balancing."""

    def batch(self, draws: Sequence[Draw]) -> Batch:
        """Read, slice and augment each example straight into its row: stacking would copy it."""
