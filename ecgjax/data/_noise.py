"""Recorded noise, and its mixes. Training has the first half of each record, tests the second."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Hints
from ecgjax.data._entries import fingerprint
from ecgjax.io._read import read_file
from ecgjax.signal._filters import fill_gaps, resample

Mix = tuple[str, ...]

WINDOW_S = 10.0  # an SNR is set, and scored, over this long
TEST_SNRS_DB = (-6, 0, 6, 12)
_BESIDE = "nstdb"


def find_noise(names: Sequence[str], files: Mapping[str, Path]) -> dict[str, Path]:
    """Among the records, or else in a folder `nstdb` beside one of theirs."""
    own = {path.stem: path for path in files.values()}
    beside = list(dict.fromkeys(path.parent.parent / _BESIDE for path in files.values()))
    found = {}
    for name in names:
        choices = (path for folder in beside if (path := folder / f"{name}.hea").is_file())
        if not (path := own.get(name) or next(choices, None)):
            raise EcgjaxError(
                f"the noise record {name} is in no --data folder; fetch it with `ecgjax data "
                "download nstdb`, and give that folder as a second --data"
            )
        found[name] = path
    return found


class Noise:
    def __init__(self, files: Mapping[str, Path], fs: float, half: Literal[0, 1]) -> None:
        self._files, self._signals, self.fingerprints = files, {}, {}
        for name, path in files.items():
            record = read_file(path, Hints())
            signal = np.array_split(fill_gaps(record.signal), 2)[half]
            self._signals[name] = np.ascontiguousarray(resample(signal, record.fs, fs).T)
            self.fingerprints[name] = fingerprint(record)
        self.mixes: list[Mix] = [
            mix for size in range(len(files)) for mix in itertools.combinations(files, size + 1)
        ]

    def draw(self, mix: Mix, length: int, rng: np.random.Generator) -> np.ndarray:
        """The sum of a random stretch of a random channel of each record, each of equal power."""
        total = np.zeros(length, np.float32)
        for name in mix:
            channels = self._signals[name]
            if channels.shape[1] < length:
                raise EcgjaxError(
                    f"{self._files[name]}: half of it is shorter than a window of {length} "
                    "samples; use a longer noise record"
                )
            start = rng.integers(channels.shape[1] - length + 1)
            piece = channels[rng.integers(len(channels)), start : start + length]
            total += (piece - piece.mean()) / max(piece.std(), 1e-9)
        return total


def at_snr(clean: np.ndarray, noise: np.ndarray, snr_db: float) -> np.ndarray:
    """`clean` with so much of `noise` that their powers are `snr_db` apart."""
    ratio = np.square(clean).mean() / max(np.square(noise).mean(), 1e-12)
    return clean + noise * np.float32(np.sqrt(ratio / 10 ** (snr_db / 10)))


def snr_db(clean: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Of each window, along the last axis. A perfect estimate counts as 100 dB.

    >>> snr_db(np.array([[3.0, 4.0]]), np.array([[3.0, 4.5]])).tolist()
    [20.0]
    """
    power, error = np.square(clean).sum(axis=-1), np.square(estimate - clean).sum(axis=-1)
    return 10 * np.log10(power / np.maximum(error, 1e-10 * power))
