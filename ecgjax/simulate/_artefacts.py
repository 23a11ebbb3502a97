"""What a moving patient adds to a recording: recorded and synthetic noise, at a level in dB.

Levels are those of the Noise Stress Test, where the signal's power is an eighth of its squared
swing. Training has the first two thirds of each noise record, and never sees the last.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.io._read import read_file
from ecgjax.io._record import fingerprint
from ecgjax.signal._filters import band_pass, fill_gaps, resample

_BANDS_HZ = ((0, 0), (0.3, 2), (0.5, 5), (1, 10), (2, 15), (5, 25), (12, 0))
_SYNTHETIC_S = 400
_FIRST, _RECORDED = 0.45, 0.7  # shares of the draws


class Artefacts:
    def __init__(self, files: Mapping[str, Path], settings: Preprocess) -> None:
        fs, rng = settings.fs, np.random.default_rng(0)
        records = {name: read_file(path, Hints()) for name, path in files.items()}
        self.fingerprints = {name: fingerprint(record) for name, record in records.items()}
        recorded = [
            resample(fill_gaps(own.signal[: 2 * len(own.signal) // 3]), own.fs, fs)
            for own in records.values()
        ]
        self._recorded = len(recorded)
        banks = (band_pass(own, fs, settings.band_hz) for own in (*recorded, *_synthetic(fs, rng)))
        self._banks = [(own / (own.std(axis=0) + 1e-9)).astype(np.float32) for own in banks]

    def draw(self, length: int, leads: int, rng: np.random.Generator) -> np.ndarray:
        """(time, lead), of about unit power. A movement shows in all leads at the same time."""
        kind = rng.random()
        count = 1 if kind < _FIRST else self._recorded if kind < _RECORDED else len(self._banks)
        bank = self._banks[rng.integers(max(count, 1))]
        times = rng.integers(len(bank)) + np.arange(length) * np.exp(rng.uniform(-0.3, 0.3))
        rows, share = np.divmod(times[:: rng.choice([1, 1, -1])], 1)
        left, right = (bank.take(rows.astype(int) + i, axis=0, mode="wrap") for i in (0, 1))
        mixing = rng.standard_normal((bank.shape[1], leads))
        mixing /= np.linalg.norm(mixing, axis=0)
        return ((left + (right - left) * share[:, None]) @ mixing).astype(np.float32)

    def added(
        self, clean: np.ndarray, swings: np.ndarray, snr_db: float, rng: np.random.Generator
    ) -> np.ndarray:
        """To (time, lead), for all of it or in a burst. Leads differ by a few dB."""
        noise = self.draw(len(clean), clean.shape[1], rng)
        if rng.random() < 0.25:
            noise = (noise + self.draw(len(clean), clean.shape[1], rng)) * 0.5**0.5
        if rng.random() < 0.3:
            noise *= envelope(len(clean), *np.sort(rng.integers(len(clean), size=2)))
        levels = snr_db + rng.normal(0, 2.5, clean.shape[1])
        return (clean + noise * noise_rms(swings, levels)).astype(np.float32)


def noise_rms(swings: np.ndarray, snr_db: np.ndarray | float) -> np.ndarray:
    return swings / 8**0.5 / 10 ** (snr_db / 20)


def envelope(length: int, start: int, end: int, ramp: int = 8) -> np.ndarray:
    """(time, 1): one from `start` to `end`, without a step."""
    time = np.arange(length, dtype=np.float32)
    return (np.minimum(time - start, end - time) / ramp + 1).clip(0, 1)[:, None]


def _synthetic(fs: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Noise in several bands whose strength comes and goes, and electrodes that pop."""
    shape, banks = (round(_SYNTHETIC_S * fs), 2), []
    for low, high in _BANDS_HZ:
        strength = band_pass(rng.standard_normal((shape[0], 1)), fs, (0, 0.4))
        noise = band_pass(rng.standard_normal(shape), fs, (min(low, fs / 5), min(high, fs / 3)))
        banks.append(noise * np.exp(0.4 * strength / strength.std()))
    jumps = (rng.random((shape[0], 1)) < 1.5 / fs) * rng.standard_normal(shape)
    return [*banks, band_pass(jumps.cumsum(axis=0), fs, (0.3, 0))]
