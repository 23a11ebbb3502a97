"""Gap filling, resampling and filtering along the first axis."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy  # which imports its slow `signal` on first use
from jaxtyping import Float, Float32

from ecgjax._errors import EcgjaxError
from ecgjax.signal._butterworth import BLOCK, forward_backward

_MAX_MATMUL_FACTOR = 128  # beyond it, the matrix is mostly zeros
_MIN_FRAME = 32  # outputs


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
    if fs == target_fs or (ratio := _ratio(fs, target_fs)) == 1:
        return signal
    # The filter's phases differ slightly in gain, which would turn an offset into a ripple.
    offset = signal.mean(axis=0)
    up, down, centred = ratio.numerator, ratio.denominator, signal - offset
    if max(up, down) > _MAX_MATMUL_FACTOR:
        taps = _anti_alias(max(up, down), offset.dtype)
        return scipy.signal.resample_poly(centred, up, down, window=taps, padtype="edge") + offset
    # The same as one matmul of frames, which is faster and saves importing `scipy.signal`.
    matrix, hop, before = _polyphase(up, down, offset.dtype)
    rows, length = centred.reshape(len(signal), -1).T, -(-len(signal) * up // down)
    count = -(-length // matrix.shape[1])
    padded = np.empty((len(rows), max(count * hop + len(matrix), before + len(signal))), rows.dtype)
    padded[:, :before], padded[:, before + len(signal) :] = rows[:, :1], rows[:, -1:]
    padded[:, before : before + len(signal)] = rows
    strides = padded.strides[0], hop * padded.itemsize, padded.itemsize
    frames = np.ndarray((len(rows), count, len(matrix)), padded.dtype, padded, 0, strides)
    resampled = (np.ascontiguousarray(frames) @ matrix).reshape(len(rows), -1)[:, :length]
    return resampled.T.reshape(length, *signal.shape[1:]) + offset


@lru_cache(maxsize=32)
def _ratio(fs: float, target_fs: float) -> Fraction:
    return Fraction(target_fs / fs).limit_denominator(10_000)


@lru_cache(maxsize=32)  # on a stream's short blocks, designing costs more than filtering
def _anti_alias(factor: int, dtype: np.dtype) -> np.ndarray:
    """The filter that `resample_poly` would design: a sinc under a Kaiser window."""
    taps = np.sinc(np.arange(-10 * factor, 10 * factor + 1) / factor)
    taps *= np.kaiser(len(taps), 5.0)
    return (taps / taps.sum()).astype(dtype)


@lru_cache(maxsize=32)
def _polyphase(up: int, down: int, dtype: np.dtype) -> tuple[np.ndarray, int, int]:
    """A frame's (input, output) matrix, the inputs between frames, and those before its first."""
    taps, periods = up * _anti_alias(max(up, down), dtype), -(-_MIN_FRAME // up)
    half, hop = len(taps) // 2, periods * down
    before = half // up
    inputs = np.arange(-before, hop + before + 1)[:, None]
    lags = half + down * np.arange(periods * up) - up * inputs
    return np.where((lags >= 0) & (lags < len(taps)), taps.take(lags, mode="clip"), 0), hop, before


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
    return _filtered(signal, fs, band_hz, order, np.float64)


def band_pass32(
    signal: Float[np.ndarray, "time lead"], fs: float, band_hz: tuple[float, float], order: int = 3
) -> Float32[np.ndarray, "time lead"]:
    """`band_pass` in single precision, which is enough for the checks and their networks."""
    centred = np.asarray(signal - signal[0] if band_hz[0] else signal, np.float32)
    return _filtered(centred, fs, band_hz, order, np.float32)


def _filtered(
    signal: np.ndarray, fs: float, band_hz: tuple[float, float], order: int, dtype: type
) -> np.ndarray:
    if (padding := _mirrored(fs, band_hz)) is None:
        return signal
    rows, padding = signal.reshape(len(signal), -1).T, min(len(signal) - 1, padding)
    start = padding + -(len(signal) + 2 * padding) % BLOCK  # the first sample fills a block up
    end = start + len(signal)
    padded: np.ndarray = np.empty((len(rows), end + padding), dtype)
    padded[:, start:end] = rows
    padded[:, start - padding : start] = padded[:, start + padding : start : -1]
    padded[:, : start - padding] = padded[:, start - padding, None]
    padded[:, end:] = padded[:, end - padding - 1 : end - 1][:, ::-1]
    with np.errstate(invalid="ignore"):
        return forward_backward(padded, fs, band_hz, order)[:, start:end].T.reshape(signal.shape)


def band_pass_design(
    fs: float, band_hz: tuple[float, float], order: int = 3
) -> tuple[np.ndarray, int] | None:
    """The filter as second-order sections, and how many samples are mirrored at each end."""
    if (padding := _mirrored(fs, band_hz)) is None:
        return None
    low, high = band_hz
    kind = "bandpass" if low and high else "highpass" if low else "lowpass"
    edges = (low, high) if low and high else low or high
    return scipy.signal.butter(order, edges, kind, fs=fs, output="sos"), padding


def _mirrored(fs: float, band_hz: tuple[float, float]) -> int | None:
    """The samples that are mirrored at each end, or None if the band is open on both sides."""
    low, high = band_hz
    if min(low, high) < 0 or max(low, high) >= fs / 2 or 0 < high <= low:
        raise EcgjaxError(f"the band {band_hz} must rise and stay below half of fs, {fs / 2:g} Hz")
    # SciPy's short, odd padding turns a beat at the record's edge into seconds of baseline swing.
    return round(2 * fs / (low or high)) if low or high else None
