"""What the pipeline asks of a task. Prediction imports this, and need not wait for grain."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

Batch = dict[str, np.ndarray]  # see `ecgjax.training.make_step`
Draw = tuple[int, np.random.Generator]  # an example's number, and its random numbers


class Examples(Protocol):
    """A task's training examples. They are pickled for worker processes."""

    SHARED_GENERATOR: bool  # whether a batch had only one, before version 3 of the draws

    @property
    def pools(self) -> Sequence[np.ndarray]:
        """Example indices: one array, or one per class when balancing."""

    def batch(self, draws: Sequence[Draw]) -> Batch:
        """Read, cut and varied, each straight into its row: stacking would copy them again."""
