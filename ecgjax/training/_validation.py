"""Validation during training, with the same forward pass as evaluation."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ecgjax.models._variables import Variables
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import map_over_hosts
from ecgjax.tasks.heads._head import Validation
from ecgjax.tasks.units._unit import Division


class Validator:
    def __init__(self, run: Run, division: Division) -> None:
        self._run, self._held_out = run, cache(division.held_out)

    def __call__(self, variables: Variables, check: Callable[[], None]) -> Validation | None:
        """The scores, or None if the model overflows. `check` lets a signal interrupt."""
        run, held_out = self._run, self._held_out()

        def tallies(cases: Sequence[int]) -> np.ndarray:
            forward, rows = Forward(run.model, run.task), []
            predictions = forward(stack([variables]), map(held_out.read, cases), len(cases))
            for case, (prediction,) in zip(cases, predictions, strict=True):
                check()
                rows.append(held_out.tally(case, prediction))
            return np.array([rows])

        (all_rows,) = map_over_hosts(range(held_out.cases), tallies)
        if not np.isfinite(all_rows).all():
            return None
        return run.task.validate(all_rows, held_out.truth, run.manifest.card)
