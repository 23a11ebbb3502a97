"""The shipped runs of the model `mlp`, in NumPy: compiling one would take longer than its use."""

import functools

import numpy as np

from ecgjax.runs._shipped import FOLDER


@functools.cache
def _load(name: str) -> tuple[tuple[str, ...], list[tuple[np.ndarray, np.ndarray]]]:
    from ecgjax.runs._run import Run  # and so JAX; see `_segmenters`

    run = Run.open(FOLDER / name)
    arrays = {key: x.astype(float) for key, x in run.best.arrays(run.best_step()).items()}
    names = [*(f"hidden{number}" for number in range(1, len(arrays) // 2)), "head"]
    layers = [(arrays[f"params.{x}.kernel"], arrays[f"params.{x}.bias"]) for x in names]
    return run.manifest.classes, layers


def probability(name: str, label: str, features: np.ndarray) -> float:
    """The uncalibrated probability that the shipped run `name` gives the class `label`."""
    classes, (*hidden, (last, offset)) = _load(name)
    for kernel, bias in hidden:
        features = np.maximum(features @ kernel + bias, 0)
    logits = features @ last + offset
    return float(np.exp(logits[classes.index(label)] - np.logaddexp.reduce(logits)))
