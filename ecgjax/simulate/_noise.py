"""Recorded noise and its mixes. Training uses each record's first half, and tests the second."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Hints
from ecgjax.io._read import read_file
from ecgjax.io._record import fingerprint
from ecgjax.signal._filters import fill_gaps, resample

Mix = tuple[str, ...]

WINDOW_S = 10.0  # an SNR is set, and scored, over this long
TEST_SNRS_DB = (-6, 0, 6, 12)
_NSTDB = "nstdb"


def find_noise(
    names: Sequence[str], files: Mapping[str, Path], folders: Iterable[Path] = ()
) -> dict[str, Path]:
    """Find the noise records among `files`, else in `folders` or an `nstdb` folder nearby."""
    by_stem = {path.stem: path for path in files.values()}
    homes = dict.fromkeys([*(path.parent for path in files.values()), *folders])
    beside = [place for home in homes for place in (home, home / _NSTDB, home.parent / _NSTDB)]
    paths = {}
    for name in names:
        choices = filter(Path.is_file, (folder / f"{name}.hea" for folder in beside))
        if not (path := by_stem.get(name) or next(choices, None)):
            raise EcgjaxError(
                f"the noise record {name} is in no --data folder; fetch it with `ecgjax data "
                "download nstdb`, and give that folder as a second --data"
            )
        paths[name] = path
    return paths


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

    def endless(self, mix: Mix, length: int, rng: np.random.Generator) -> np.ndarray:
        """Like `draw`, but mirrors the noise where the records are too short."""
        drawn = min(length, *(self._signals[name].shape[1] for name in mix))
        return np.pad(self.draw(mix, drawn, rng), (0, length - drawn), "symmetric")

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


def scaled_to(clean: np.ndarray, noise: np.ndarray, snr_db: float) -> np.ndarray:
    """`noise`, scaled so that its power is `snr_db` below that of `clean`."""
    ratio = np.square(clean).mean() / max(np.square(noise).mean(), 1e-12)
    return noise * np.float32(np.sqrt(ratio / 10 ** (snr_db / 10)))


def snr_db(clean: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The SNR of each window, along the last axis. A perfect estimate counts as 100 dB.

    >>> snr_db(np.array([[3.0, 4.0]]), np.array([[3.0, 4.5]])).tolist()
    [20.0]
    """
    power, error = np.square(clean).sum(axis=-1), np.square(estimate - clean).sum(axis=-1)
    return 10 * np.log10(power / np.maximum(error, 1e-10 * power))
