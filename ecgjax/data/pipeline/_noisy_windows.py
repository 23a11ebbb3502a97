"""A denoiser's examples: clean windows plus noise, random for training and fixed for scoring."""

import zlib
from collections.abc import Sequence

import numpy as np

from ecgjax.config._schema import Config
from ecgjax.config._task_keys import Denoise
from ecgjax.data._dataset import Dataset
from ecgjax.data.pipeline._examples import Batch, Draw
from ecgjax.signal._augment import add_noise
from ecgjax.simulate._noise import WINDOW_S, Mix, Noise, scaled_to

LOSS_FLOOR = 10**-2.5  # relative to the signal's power: beyond 25 dB, the "snr" loss flattens out
_MIN_RMS_MV = 0.005  # a window with a lower RMS is a lead-off, and has no meaningful SNR
_STRETCH = 0.25  # the largest change of speed, as a logarithm
_WITH_HUM = 0.2  # the share of examples that get `augment.noise` too


class NoisyExamples:
    """Noisy and clean training windows. Every lead of a training record counts as clean."""

    def __init__(
        self, dataset: Dataset, names: Sequence[str], noise: Noise, config: Config, task: Denoise
    ) -> None:
        self._noise, self._config, self._task = noise, config, task
        self._signals = [np.ascontiguousarray(dataset.read(name)[0].T) for name in names]
        self._ends = np.cumsum([signal.shape[1] for signal in self._signals])
        self._length = config.preprocess.slice_length
        self._window = max(round(WINDOW_S * config.preprocess.fs), self._length)
        self.pools = [np.arange(max(self._ends[-1] // self._length, 1))]  # an epoch's worth

    def batch(self, draws: Sequence[Draw]) -> Batch:
        noisy, clean = np.stack([self._example(rng) for _, rng in draws], axis=1)[..., None]
        batch = {
            "signal": noisy - noisy.mean(axis=1, keepdims=True),
            "meta": np.zeros((len(draws), 2), np.float32),
            "label": clean,
        }
        if self._task.loss == "snr":
            batch["floor"] = LOSS_FLOOR * np.maximum(np.square(clean).mean(axis=(1, 2)), 1e-3)
        return batch

    def _example(self, rng: np.random.Generator) -> np.ndarray:
        noisy = clean = self._clean(rng)
        if rng.random() >= self._task.clean:
            mixes, vary = self._noise.mixes, self._task.vary
            noise = self._noise.draw(mixes[rng.integers(len(mixes))], self._window, rng)
            if vary:
                noise = noise[:: rng.choice([-1, 1, 1, 1])] * np.float32(rng.choice([-1, 1]))
            noisy = clean + scaled_to(clean, noise, rng.uniform(*self._task.snr_db))
        if (level := self._config.augment.noise) and rng.random() < _WITH_HUM:
            noisy = add_noise(noisy[:, None], self._config.preprocess.fs, level, rng)[:, 0]
        start = rng.integers(self._window - self._length + 1)
        return np.stack([noisy, clean])[:, start : start + self._length].astype(np.float32)

    def _clean(self, rng: np.random.Generator) -> np.ndarray:
        leads = self._signals[np.searchsorted(self._ends, rng.integers(self._ends[-1]), "right")]
        speed = np.exp(rng.uniform(-_STRETCH, _STRETCH)) if self._task.vary else 1.0
        span = min(int(self._window * speed), leads.shape[1])
        leads = leads[:, rng.integers(leads.shape[1] - span + 1) :][:, :span]
        if not self._task.vary:
            return leads[rng.integers(len(leads))]
        if rng.random() < 0.5:  # the first lead is the one that is scored
            lead = leads[0] * rng.choice([-1, 1, 1, 1])
        else:  # a sum of leads is a lead too
            weights = rng.standard_normal(len(leads))
            lead = weights @ leads / np.linalg.norm(weights)
        times = np.linspace(0, span - 1, self._window)
        return np.interp(times, np.arange(span), lead).astype(np.float32)


def fixed_windows(dataset: Dataset, name: str, count: int) -> np.ndarray:
    """Up to `count` evenly spread, non-flat windows of a record's first lead, as (window, time)."""
    signal, length = dataset.read(name)[0][:, 0], round(WINDOW_S * dataset.settings.fs)
    windows = signal[: len(signal) // length * length].reshape(-1, length)
    windows = windows[windows.std(axis=1) > _MIN_RMS_MV]
    count = min(count, len(windows))
    return windows[(2 * np.arange(count) + 1) * len(windows) // max(2 * count, 1)]


def fixed_noise(clean: np.ndarray, name: str, noise: Noise, mix: Mix, snr_db: float) -> np.ndarray:
    """The windows plus noise that is seeded by the record's name and the mix alone."""
    rng = np.random.default_rng(zlib.crc32(repr((name.rpartition("/")[2], mix)).encode()))
    return clean + np.stack(
        [scaled_to(row, noise.draw(mix, len(row), rng), snr_db) for row in clean]
    )
