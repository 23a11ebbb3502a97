"""Motion and muscle artefacts for training: recorded and synthetic noise, at an SNR in dB.

SNRs are as in the Noise Stress Test, where the signal's power is an eighth of its squared
peak-to-peak. Training uses the first two thirds of each noise record, and never sees the last.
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
_FIRST, _RECORDED = 0.45, 0.7  # cumulative odds: the first noise record, or any recorded one


class Artefacts:
    def __init__(self, files: Mapping[str, Path], settings: Preprocess) -> None:
        fs, rng = settings.fs, np.random.default_rng(0)
        records = {name: read_file(path, Hints()) for name, path in files.items()}
        self.fingerprints = {name: fingerprint(record) for name, record in records.items()}
        recorded = [
            resample(fill_gaps(record.signal[: 2 * len(record.signal) // 3]), record.fs, fs)
            for record in records.values()
        ]
        self._recorded = len(recorded)
        banks = (band_pass(x, fs, settings.band_hz) for x in (*recorded, *_synthetic(fs, rng)))
        self._banks = [(x / (x.std(axis=0) + 1e-9)).astype(np.float32) for x in banks]

    def draw(self, length: int, leads: int, rng: np.random.Generator) -> np.ndarray:
        """Random (time, lead) noise of about unit power. A movement shows in all leads at once."""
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
        """`clean` plus noise, throughout or in a burst. The leads' SNRs differ by a few dB."""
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
    """A (time, 1) trapezoid: one from `start` to `end`, with a linear ramp on each side."""
    time = np.arange(length, dtype=np.float32)
    return (np.minimum(time - start, end - time) / ramp + 1).clip(0, 1)[:, None]


def _synthetic(fs: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Amplitude-modulated noise in several bands, and electrode pops."""
    shape, banks = (round(_SYNTHETIC_S * fs), 2), []
    for low, high in _BANDS_HZ:
        strength = band_pass(rng.standard_normal((shape[0], 1)), fs, (0, 0.4))
        noise = band_pass(rng.standard_normal(shape), fs, (min(low, fs / 5), min(high, fs / 3)))
        banks.append(noise * np.exp(0.4 * strength / strength.std()))
    jumps = (rng.random((shape[0], 1)) < 1.5 / fs) * rng.standard_normal(shape)
    return [*banks, band_pass(jumps.cumsum(axis=0), fs, (0.3, 0))]
