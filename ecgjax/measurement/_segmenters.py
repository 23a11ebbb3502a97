"""The shipped segmentation networks (R peaks and wave delineation), each loaded once.

JAX is imported late, so that a command whose workers do the measuring can start them sooner.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.runs._shipped import FOLDER

Segment = Callable[..., list[np.ndarray]]


def shipped_segmenter(name: str, seconds: float, rows: int = 1) -> tuple[Segment, Preprocess]:
    """A function from (time, lead) signals to their (time, lead, class), and its preprocessing.

    It runs `rows` windows of `seconds` at a time.
    """
    from ecgjax.runtime._cpu import is_hasty

    return _load(name, seconds, rows, is_hasty())


@functools.cache
def _load(name: str, seconds: float, rows: int, _hasty: bool) -> tuple[Segment, Preprocess]:
    from ecgjax.runs._forward import Forward, stack
    from ecgjax.runs._run import Run
    from ecgjax.tasks.units._windows import without_meta

    run = Run.open(FOLDER / name)
    settings, stacked = run.config.preprocess, stack([run.best_variables()])
    settings = settings.model_copy(update={"slice_length": round(seconds * settings.fs)})
    task = replace(run.task, unit=replace(run.task.unit, preprocess=settings))
    forward = Forward(run.model, task, "map", rows=rows)

    def label(*signals: np.ndarray) -> list[np.ndarray]:
        return [probs[0] for probs in forward(stacked, map(without_meta, signals), len(signals))]

    return label, settings
