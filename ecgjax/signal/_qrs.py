"""A classical QRS detector, for the repairs and checks that must run without a network."""

import numpy as np
import scipy  # which imports `ndimage` on first use
from jaxtyping import Float, Int

from ecgjax.signal._filters import band_pass32, fill_gaps
from ecgjax.signal._order import median, moving_max

MIN_FS = 50  # a lower sampling rate cannot show a QRS
_BAND_HZ, _QRS_S, _BESIDE_S, _REFRACTORY_S = (8.0, 22.0), 0.08, 2.4, 0.22
_MIN_HEIGHT = 0.35  # as a share of the tallest complex nearby


def qrs_envelope(
    signal: Float[np.ndarray, "time lead"],
    fs: float,
    band_hz: tuple[float, float] = _BAND_HZ,
    qrs_s: float = _QRS_S,
) -> Float[np.ndarray, " time"]:
    """The RMS amplitude in the band of a QRS, over the leads that are not missing."""
    known = np.isfinite(signal)
    power = np.square(band_pass32(fill_gaps(signal), fs, band_hz, order=2), dtype=float)
    if known.all():
        mean = power.mean(axis=1)
    else:
        mean = np.einsum("tl,tl->t", power, known) / known.sum(axis=1).clip(1)
    return np.sqrt(scipy.ndimage.gaussian_filter1d(mean, qrs_s * fs / 4))


def find_qrs(
    envelope: Float[np.ndarray, " time"], fs: float, refractory_s: float = _REFRACTORY_S
) -> Int[np.ndarray, " beat"]:
    """The middle of each QRS complex."""
    tallest = moving_max(envelope, round(_BESIDE_S * fs))
    least = _MIN_HEIGHT * tallest.clip(*median(tallest) * np.array([0.7, 1.3]))
    return peaks_above(envelope, least + 1e-12, refractory_s * fs)


def peaks_above(
    values: Float[np.ndarray, " time"], least: np.ndarray | float, distance: float
) -> Int[np.ndarray, " peak"]:
    """As `scipy.signal.find_peaks` with a height and a distance, without its slow import.

    >>> peaks_above(np.array([0.0, 2, 0, 3, 0, 0, 1, 1, 1, 0]), least=1.0, distance=3).tolist()
    [3, 7]
    """
    steps = np.diff(values)
    changes = np.flatnonzero(steps)
    tops = np.flatnonzero((steps[changes[:-1]] > 0) & (steps[changes[1:]] < 0))
    peaks = (changes[tops] + 1 + changes[tops + 1]) // 2
    peaks = peaks[(values >= least)[peaks]]
    firsts = np.searchsorted(peaks, peaks - distance, "right").tolist()
    ends, kept = np.searchsorted(peaks, peaks + distance).tolist(), np.ones(len(peaks), bool)
    for index in np.argsort(values[peaks].astype(float))[::-1].tolist():
        if kept[index]:
            kept[firsts[index] : index] = kept[index + 1 : ends[index]] = False
    return peaks[kept]
