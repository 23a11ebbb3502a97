"""Validation, on the same forward pass as an evaluation."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ecgjax.models._variables import Variables
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import share_out
from ecgjax.tasks.heads._head import Validation
from ecgjax.tasks.units._unit import Division


class Validator:
    def __init__(self, run: Run, division: Division) -> None:
        self._run, self._held_out = run, cache(division.held_out)

    def __call__(self, variables: Variables, check: Callable[[], None]) -> Validation | None:
        """None if the model overflows. `check` lets a signal end a long validation."""
        run, held = self._run, self._held_out()

        def tallies(cases: Sequence[int]) -> np.ndarray:
            forward, found = Forward(run.model, run.task), []
            each = forward(stack([variables]), map(held.read, cases), len(cases))
            for case, (prediction,) in zip(cases, each, strict=True):
                check()
                found.append(held.tally(case, prediction))
            return np.array([found])

        (found,) = share_out(range(held.cases), tallies)
        if not np.isfinite(found).all():
            return None
        return run.task.validate(found, held.truth, run.manifest.card)
