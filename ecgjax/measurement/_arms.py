"""Whether the arm electrodes were swapped.

That turns lead I over and exchanges II with III. A small network sees the median beat in I and II,
and how its P wave, QRS and T wave there go with those of each chest lead.
"""

from collections.abc import Sequence

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.runs._perceptron import probability
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._limbs import arrange, lacking

NAME = "swapped_arms"
LEADS = ("I", "II", *STANDARD_LEADS[6:])
_FS, _BEFORE, _LENGTH = 100, 28, 72
_WAVES = (slice(2, 21), slice(21, 37), slice(37, 72))  # P, QRS and T
_SURE = 0.9


def are_arms_swapped(
    signal: np.ndarray, leads: Sequence[str], fs: float, peaks: np.ndarray
) -> bool:
    if lacking(leads, LEADS[:2]) or len(peaks) < 2:
        return False
    beat = median_beat(arrange(signal, leads, LEADS), fs, peaks)
    return bool(probability(NAME, beat_figures(beat)) > _SURE)


def median_beat(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray:
    """(time, lead). It is centred on its slopes, so it does not matter which lead gave the
    peaks."""
    waves = band_pass(resample(signal, fs, _FS), _FS, (0.7, 35.0)).astype(np.float32)
    places = centre_beats(waves, np.rint(peaks * _FS / fs).astype(int), _FS)
    return np.median(cut_beats(waves, places, _BEFORE, _LENGTH), axis=0)


def beat_figures(beat: np.ndarray) -> np.ndarray:
    """Of a median beat in `LEADS`. Chest leads that the record lacks are zero."""
    figures = []
    for wave, step in zip(_WAVES, (2, 1, 4), strict=True):
        own = beat[wave] - np.linspace(beat[wave][0], beat[wave][-1], len(beat[wave]))
        sizes = np.linalg.norm(own, axis=0)
        figures.append((own[:, :2].T @ own / (np.outer(sizes[:2], sizes) + 1e-4)).ravel())
        figures.append(3 * own[1:-1:step, :2].ravel() / (np.hypot(*sizes[:2]) + 0.02))
        figures.append(np.log(sizes[:2] + 0.02) / 2)
    return np.concatenate(figures)
