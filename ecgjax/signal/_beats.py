"""Cutting beats out of a conditioned signal."""

import numpy as np
from jaxtyping import Float32, Int, Real

_QRS_S = 0.07  # half the width of a wide QRS


def cut_beats(
    signal: Real[np.ndarray, "time lead"],
    places: Int[np.ndarray, " beat"],
    before: int,
    length: int,
) -> Real[np.ndarray, "beat length lead"]:
    """Cut a window around each place. Beyond the signal's ends, the edge samples repeat."""
    return signal.take(places[:, None] + np.arange(-before, length - before), axis=0, mode="clip")


def centre_beats(
    signal: Float32[np.ndarray, "time lead"], places: Int[np.ndarray, " beat"], fs: float
) -> Int[np.ndarray, " beat"]:
    """Move each beat's position to the centroid of its QRS's squared slope.

    Annotators and detectors mark different points of a QRS. From either, this finds the same one.
    """
    reach = round(_QRS_S * fs)
    offsets = np.arange(-reach, reach + 1)
    energy = np.square(np.diff(signal, axis=0, prepend=signal[:1], append=signal[-1:])).sum(axis=1)
    energy = energy[1:] + energy[:-1] + 1e-12
    for _ in range(3):
        weights = energy.take(places[:, None] + offsets, mode="clip")
        places = places + np.rint(weights @ offsets / weights.sum(axis=1)).astype(int)
    return places.clip(0, len(signal) - 1)
