"""A classical QRS detector, for the repairs and checks that must run without a network."""

import numpy as np
import scipy  # which imports `signal` and `ndimage` on first use
from jaxtyping import Float, Int

from ecgjax.signal._filters import band_pass, fill_gaps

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
    power = np.square(band_pass(fill_gaps(signal), fs, band_hz, order=2))
    mean = np.einsum("tl,tl->t", power, known) / known.sum(axis=1).clip(1)
    return np.sqrt(scipy.ndimage.gaussian_filter1d(mean, qrs_s * fs / 4))


def find_qrs(
    envelope: Float[np.ndarray, " time"], fs: float, refractory_s: float = _REFRACTORY_S
) -> Int[np.ndarray, " beat"]:
    """The middle of each QRS complex."""
    tallest = scipy.ndimage.maximum_filter1d(envelope, round(_BESIDE_S * fs))
    least = _MIN_HEIGHT * np.clip(tallest, *np.median(tallest) * np.array([0.7, 1.3]))
    return scipy.signal.find_peaks(envelope, least + 1e-12, distance=refractory_s * fs)[0]
