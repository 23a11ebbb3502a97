"""The small shipped networks that work on a few figures, and so need nothing but NumPy."""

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


def probability(name: str, figures: np.ndarray) -> np.ndarray:
    """Of each row of figures."""
    *hidden, (last, offset) = _layers(name)
    for kernel, bias in hidden:
        figures = np.maximum(figures @ kernel + bias, 0)
    return expit(figures @ last + offset)[..., 0]


def store_perceptron(name: str, fitted: Any) -> None:
    """A scikit-learn MLPClassifier with two classes."""
    pairs = zip(fitted.coefs_, fitted.intercepts_, strict=True)
    layers = [[own.astype(float).round(4).tolist() for own in pair] for pair in pairs]
    (FOLDER / name).mkdir(exist_ok=True)
    write_text(FOLDER / name / "layers.json", json.dumps(layers, separators=(",", ":")) + "\n")
    _layers.cache_clear()
