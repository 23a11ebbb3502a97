"""A segmenter on conditioned signals of any length, for validation and everything after it."""

import functools
from typing import Any

import jax
import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.models._variables import Network, Variables
from ecgjax.nn._platform import tracing_for
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER
from ecgjax.runs._traced import traced_once
from ecgjax.signal._slices import slice_starts


@functools.lru_cache(maxsize=8)
def _compile(model: Network, platform: str) -> Any:
    def probabilities(variables: Variables, signal: jax.Array) -> jax.Array:
        return jax.nn.softmax(model.apply(variables, signal))

    return jax.jit(traced_once(tracing_for(platform, "highest")(probabilities), model, "samples"))


class Labeller:
    """It runs on this host's first device, in windows of one `length` and `batch` at a time."""

    def __init__(self, model: Network, variables: Variables, length: int, batch: int = 1) -> None:
        self._device, self._length, self._batch = jax.local_devices()[0], length, batch
        self._apply = _compile(model, self._device.platform)
        self._variables = jax.device_put(variables, self._device)

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """(time, lead) to (time, lead, class). Windows overlap, and count most in their middle."""
        time, length = len(signal), self._length
        padded = np.pad(signal, ((0, max(length - time, 0)), (0, 0)))
        starts = slice_starts(time, length, "cover")
        taper = np.hanning(length + 2)[1:-1, None, None].astype(np.float32) + 1e-3
        total = None
        for first in range(0, len(starts), self._batch):
            own = starts[first : first + self._batch]
            windows = np.zeros((self._batch, length, signal.shape[1]), np.float32)
            windows[: len(own)] = [padded[start : start + length] for start in own]
            found = np.asarray(self._apply(self._variables, windows))
            if len(starts) == 1:
                return found[0, :time]
            total = np.zeros((time, *found.shape[2:]), np.float32) if total is None else total
            for start, window in zip(own, found, strict=False):
                total[start : start + length] += taper * window
        assert total is not None
        return total / total.sum(axis=2, keepdims=True)


@functools.cache
def shipped_labeller(name: str, seconds: float) -> tuple[Labeller, Preprocess]:
    """One of ours, loaded once, for windows of that length."""
    run = Run.open(FOLDER / name)
    settings = run.config.preprocess
    return Labeller(run.model, run.best_variables(), round(seconds * settings.fs)), settings
