"""Augments a batch of beats in context, to resemble other patients and other leads."""

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.config._task_keys import Beats
from ecgjax.data.pipeline._sampling import EachRow
from ecgjax.signal._context import VIEWS
from ecgjax.signal._filters import band_pass

_STRETCH, _GAIN, _TEMPO = 0.2, 0.7, 0.3  # the largest changes, as logarithms
_MIXED, _ONE_LEAD = 0.6, 0.25  # shares of the beats
_NOISE_BANDS = (0.01, 0.03, 0.08, 0.2)  # upper edges, as fractions of the sampling rate
_MIN_NOISE, _MAX_NOISE = 0.002, 0.12  # relative to the template's amplitude


class Variation:
    """Stretches, mixes and adds noise to all views alike. The template, a median, gets no noise."""

    def __init__(self, preprocess: Preprocess, settings: Beats) -> None:
        self._before, rng = settings.before, np.random.default_rng(0)
        white = rng.standard_normal((50 * preprocess.slice_length + 20_000, 1))
        noises = [band_pass(white, 1.0, (0.003, edge)) for edge in _NOISE_BANDS]
        self._noise = np.concatenate([x[:, 0] / x.std() for x in noises], dtype=np.float32)

    def __call__(
        self, signal: np.ndarray, rhythm: np.ndarray, rng: np.random.Generator | EachRow
    ) -> tuple[np.ndarray, np.ndarray]:
        size, time, columns = signal.shape
        leads = columns // VIEWS
        views = self._stretch(signal, rng).reshape(size, -1, leads) @ _mixing(size, leads, rng)
        views = np.ascontiguousarray(views.reshape(size, time, VIEWS, leads).transpose(0, 2, 3, 1))

        heights = np.abs(views[:, 1]).max(axis=2)
        sizes = heights * np.exp(rng.uniform(np.log(_MIN_NOISE), np.log(_MAX_NOISE), heights.shape))
        noise = np.lib.stride_tricks.sliding_window_view(self._noise, time)
        starts = rng.integers(len(noise), size=(size, VIEWS, leads))
        sizes = sizes[:, None] * (np.arange(VIEWS) != 1)[:, None]
        views += noise[starts] * sizes[..., None].astype(np.float32)

        rhythm[:, 0] += 2 * rng.uniform(-_TEMPO, _TEMPO, size)
        return views.transpose(0, 3, 1, 2).reshape(signal.shape), rhythm

    def _stretch(self, signal: np.ndarray, rng: np.random.Generator | EachRow) -> np.ndarray:
        size, time, columns = signal.shape
        factors = np.exp(rng.uniform(-_STRETCH, _STRETCH, (size, 1)))
        centres = self._before + rng.uniform(-2, 2, (size, 1))
        wanted = (centres + factors * (np.arange(time) - self._before)).clip(0, time - 1.001)
        rows = wanted.astype(int) + time * np.arange(size)[:, None]
        left, right = (signal.reshape(-1, columns).take(rows + i, axis=0) for i in (0, 1))
        return left + (right - left) * (wanted % 1)[..., None].astype(np.float32)


def _mixing(size: int, leads: int, rng: np.random.Generator | EachRow) -> np.ndarray:
    """Random lead-mixing matrices. Leads project one heart vector, so their sum is a lead too."""
    mixed = rng.standard_normal((size, leads, leads))
    mixed /= np.linalg.norm(mixed, axis=1, keepdims=True)
    flipped = np.eye(leads) * rng.choice([-1, 1, 1], (size, 1, leads))
    matrices = np.where(rng.random((size, 1, 1)) < _MIXED, mixed, flipped)
    alone = np.arange(leads) == rng.integers(leads, size=(size, 1, 1))
    matrices *= alone | (rng.random((size, 1, 1)) >= _ONE_LEAD)
    return (matrices * np.exp(rng.uniform(-_GAIN, _GAIN, (size, 1, leads)))).astype(np.float32)
