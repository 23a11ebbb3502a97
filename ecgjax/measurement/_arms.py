"""Detection of swapped arm electrodes (left-right arm lead reversal).

A swap inverts lead I and exchanges II with III. A small MLP sees the median beat in I and II, and
how its P wave, QRS and T wave in those leads correlate with each chest lead's.
"""

from collections.abc import Sequence

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.runs._perceptron import probability
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._filters import band_pass32, resample
from ecgjax.signal._limbs import arrange, lacking
from ecgjax.signal._order import median

NAME, SWAPPED = "swapped_arms", "swapped"  # the shipped run, and its class
LEADS = ("I", "II", *STANDARD_LEADS[6:])
_FS, _BEFORE, _LENGTH = 100, 28, 72
_WAVES = (slice(2, 21), slice(21, 37), slice(37, 72))  # P, QRS and T
_MIN_PROBABILITY = 0.9


def are_arms_swapped(
    signal: np.ndarray, leads: Sequence[str], fs: float, peaks: np.ndarray
) -> bool:
    if lacking(leads, LEADS[:2]) or len(peaks) < 2:
        return False
    beat = median_beat(arrange(signal, leads, LEADS), fs, peaks)
    return probability(NAME, SWAPPED, beat_features(beat)) > _MIN_PROBABILITY


def median_beat(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray:
    """The (time, lead) median beat, centred on its slopes whichever lead gave the peaks."""
    waves = band_pass32(resample(signal, fs, _FS), _FS, (0.7, 35.0))
    centres = centre_beats(waves, np.rint(peaks * _FS / fs).astype(int), _FS)
    return median(cut_beats(waves, centres, _BEFORE, _LENGTH))


def beat_features(beat: np.ndarray) -> np.ndarray:
    """The MLP's features for a median beat in `LEADS`. Missing chest leads are zero."""
    features = []
    for wave, step in zip(_WAVES, (2, 1, 4), strict=True):
        x = beat[wave] - np.linspace(beat[wave][0], beat[wave][-1], len(beat[wave]))
        norms = np.linalg.norm(x, axis=0)
        features.append((x[:, :2].T @ x / (np.outer(norms[:2], norms) + 1e-4)).ravel())
        features.append(3 * x[1:-1:step, :2].ravel() / (np.hypot(*norms[:2]) + 0.02))
        features.append(np.log(norms[:2] + 0.02) / 2)
    return np.concatenate(features)
