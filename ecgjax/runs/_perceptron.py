"""Small shipped multilayer perceptrons (MLPs) on a few features, run in plain NumPy."""

import functools
import json
from typing import Any

import numpy as np
from scipy.special import expit

from ecgjax._files import write_text
from ecgjax.runs._shipped import FOLDER


@functools.cache
def _layers(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    layers = json.loads((FOLDER / name / "layers.json").read_bytes())
    return [(np.array(kernel), np.array(bias)) for kernel, bias in layers]


def probability(name: str, features: np.ndarray) -> np.ndarray:
    """The positive class's probability for each row of features."""
    *hidden, (last, offset) = _layers(name)
    for kernel, bias in hidden:
        features = np.maximum(features @ kernel + bias, 0)
    return expit(features @ last + offset)[..., 0]


def store_perceptron(name: str, fitted: Any) -> None:
    """Store a fitted binary scikit-learn MLPClassifier as the shipped network `name`."""
    pairs = zip(fitted.coefs_, fitted.intercepts_, strict=True)
    layers = [[array.astype(float).round(4).tolist() for array in pair] for pair in pairs]
    (FOLDER / name).mkdir(exist_ok=True)
    write_text(FOLDER / name / "layers.json", json.dumps(layers, separators=(",", ":")) + "\n")
    _layers.cache_clear()
