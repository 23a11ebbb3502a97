"""The shipped segmentation networks (R peaks and wave delineation), each loaded once."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER
from ecgjax.runtime._cpu import is_hasty
from ecgjax.tasks.units._windows import without_meta


def shipped_segmenter(name: str, seconds: float) -> tuple[Callable, Preprocess]:
    """A function from (time, lead) to (time, lead, class) by windows, and its preprocessing."""
    return _load(name, seconds, is_hasty())


@functools.cache
def _load(name: str, seconds: float, hasty: bool) -> tuple[Callable, Preprocess]:
    run = Run.open(FOLDER / name)
    settings, stacked = run.config.preprocess, stack([run.best_variables()])
    settings = settings.model_copy(update={"slice_length": round(seconds * settings.fs)})
    task = replace(run.task, unit=replace(run.task.unit, preprocess=settings))
    model = run.model.clone(conv="direct") if hasty else run.model  # which is the least to compile
    forward = Forward(model, task, "map", one_row=True, hasty=hasty)

    def label(signal: np.ndarray) -> np.ndarray:
        return next(forward(stacked, [without_meta(signal)], 1))[0]

    return label, settings
