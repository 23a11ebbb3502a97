"""Gap filling, resampling and filtering along the first axis."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy  # which imports its slow `signal` on first use
from jaxtyping import Float

from ecgjax._errors import EcgjaxError


def fill_gaps(signal: Float[np.ndarray, "time lead"]) -> Float[np.ndarray, "time lead"]:
    """Bridge missing samples with straight lines. A lead with no sample at all becomes zero.

    Examples:
        >>> fill_gaps(np.array([[0.0], [np.nan], [2.0]])).tolist()
        [[0.0], [1.0], [2.0]]
    """
    known = np.isfinite(signal)
    if known.all():
        return signal
    filled, time = np.zeros_like(signal), np.arange(len(signal))
    for lead in np.flatnonzero(known.any(axis=0)):
        good = known[:, lead]
        filled[:, lead] = np.interp(time, time[good], signal[good, lead])
    return filled


def resample(
    signal: Float[np.ndarray, "time lead"], fs: float, target_fs: float
) -> Float[np.ndarray, "new_time lead"]:
    """Polyphase resampling, with anti-aliasing and no delay.

    Examples:
        >>> resample(np.zeros((5000, 12)), fs=500, target_fs=100).shape
        (1000, 12)
    """
    ratio = Fraction(target_fs / fs).limit_denominator(10_000)
    if ratio == 1:
        return signal
    # The filter's phases differ slightly in gain, which would turn an offset into a ripple.
    offset = signal.mean(axis=0)
    up, down = ratio.numerator, ratio.denominator
    taps = _anti_alias(max(up, down), offset.dtype)
    return (
        scipy.signal.resample_poly(signal - offset, up, down, window=taps, padtype="edge") + offset
    )


@lru_cache(maxsize=32)  # on a stream's short blocks, designing costs more than filtering
def _anti_alias(factor: int, dtype: np.dtype) -> np.ndarray:
    """The filter that `resample_poly` would design."""
    return scipy.signal.firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0)).astype(dtype)


def band_pass(
    signal: Float[np.ndarray, "time lead"],
    fs: float,
    band_hz: tuple[float, float],
    order: int = 3,
) -> Float[np.ndarray, "time lead"]:
    """A zero-phase (forward-backward) Butterworth filter. An edge of 0 leaves that side open.

    Examples:
        >>> drift = np.linspace(0, 1, 5000)[:, None]
        >>> bool(abs(band_pass(drift, 500, (0.5, 40))).max() < 0.05)
        True
    """
    if not (design := band_pass_design(fs, band_hz, order)):
        return signal
    # As `sosfiltfilt`, which would recompute the initial state for each block of a stream.
    sections, padding = design[0], min(len(signal) - 1, design[1])
    state = _initial_state(order, *band_hz, fs).reshape(-1, 2, *[1] * (signal.ndim - 1))
    x = np.concatenate([signal[padding:0:-1], signal, signal[-2 : -padding - 2 : -1]])
    for _ in range(2):
        x = scipy.signal.sosfilt(sections, x, axis=0, zi=state * x[0])[0][::-1]
    return x[padding : len(x) - padding]


def band_pass_design(
    fs: float, band_hz: tuple[float, float], order: int = 3
) -> tuple[np.ndarray, int] | None:
    """The second-order sections, and how many samples are mirrored at each end."""
    low, high = band_hz
    if min(low, high) < 0 or max(low, high) >= fs / 2 or 0 < high <= low:
        raise EcgjaxError(f"the band {band_hz} must rise and stay below half of fs, {fs / 2:g} Hz")
    if not low and not high:
        return None
    # SciPy's short, odd padding turns a beat at the record's edge into seconds of baseline swing.
    return _butterworth(order, low, high, fs), round(2 * fs / (low or high))


@lru_cache(maxsize=32)
def _initial_state(order: int, low: float, high: float, fs: float) -> np.ndarray:
    return scipy.signal.sosfilt_zi(_butterworth(order, low, high, fs))


@lru_cache(maxsize=32)
def _butterworth(order: int, low: float, high: float, fs: float) -> np.ndarray:
    kind = "bandpass" if low and high else "highpass" if low else "lowpass"
    edges = (low, high) if low and high else low or high
    return scipy.signal.butter(order, edges, kind, fs=fs, output="sos")
