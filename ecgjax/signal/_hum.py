"""Finds and subtracts mains hum, at 50 or 60 Hz or wherever sampling has folded it to."""

from functools import lru_cache

import numpy as np
import scipy  # which imports `fft`, `ndimage` and `signal` on first use
from jaxtyping import Float32

from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._order import median

_MAINS_HZ, _HARMONICS = (50, 60), (1, 2, 3)
_DRIFT_HZ, _BESIDE_HZ = 0.6, (1.2, 5.0)
_LOWEST_HZ = 8  # an alias below this cannot be told from the heart's own harmonics
_MIN_MV, _MIN_PROMINENCE = 0.05, 3.0  # its amplitude; and that over the spectrum's beside it
_USUAL_MV = 1.2  # of the median lead; a larger signal, perhaps in other units, needs more hum
_SEARCHED_S, _STEADY_S = 60, 1.5
_MAX_DIRECT_MACS = 2**20


def without_hum(
    signal: Float32[np.ndarray, "time lead"], fs: float, least_mv: float = _MIN_MV
) -> tuple[Float32[np.ndarray, "time lead"], np.ndarray]:
    """The signal less its hum, and a mask of the leads that had some. Without hum, it is unchanged.

    >>> hum = 0.2 * np.sin(2 * np.pi * 50 * np.arange(2500, dtype="f4")[:, None] / 500)
    >>> cleaned, hummed = without_hum(hum, fs=500)
    >>> bool(abs(cleaned).max() < 0.01), hummed.tolist()
    (True, [True])
    """
    hummed = np.zeros(signal.shape[1], bool)
    for hz, leads in _lines(fill_gaps(signal[: round(_SEARCHED_S * fs)]), fs, least_mv):
        signal = signal - _sine_near(signal, fs, hz)
        hummed |= leads
    return signal, hummed


def _lines(signal: np.ndarray, fs: float, least_mv: float) -> list[tuple[float, np.ndarray]]:
    """The frequency of each spectral line of the mains, and the leads that it stands out in."""
    if len(signal) < _STEADY_S * fs:
        return []
    window, by_lead = _unit_window(len(signal)), np.ascontiguousarray(signal.T)
    size = scipy.fft.next_fast_len(len(signal), real=True)
    amplitudes = np.abs(scipy.fft.rfft((by_lead - by_lead[:, :1]) * window, size))
    frequencies, lines = np.fft.rfftfreq(size, 1 / fs), {}
    least = least_mv * max(1, float(median(np.ptp(by_lead, axis=1))) / _USUAL_MV)
    for mains in _MAINS_HZ:
        for harmonic in _HARMONICS:
            folded = abs((harmonic * mains + fs / 2) % fs - fs / 2)
            apart = np.abs(frequencies - folded)
            near, beside = apart <= _DRIFT_HZ, (apart > _BESIDE_HZ[0]) & (apart < _BESIDE_HZ[1])
            if folded < _LOWEST_HZ or not (near.any() and beside.any()):
                continue
            floor = np.maximum(_MIN_PROMINENCE * amplitudes[:, beside].max(axis=1), least)
            if (leads := amplitudes[:, near].max(axis=1) > floor).any():
                peak = frequencies[near][amplitudes[leads][:, near].sum(axis=0).argmax()]
                lines[round(folded)] = float(peak), leads
            elif harmonic == 1:
                break
    return list(lines.values())


@lru_cache(maxsize=8)
def _unit_window(length: int) -> np.ndarray:
    """A Hann window under which a sine's spectrum peaks at its amplitude."""
    return (2 * (window := np.hanning(length)) / window.sum()).astype(np.float32)


def _sine_near(signal: np.ndarray, fs: float, hz: float) -> np.ndarray:
    """A sine whose amplitude and phase follow each lead's, by complex demodulation."""
    is_nyquist = fs / 2 - hz < _DRIFT_HZ  # where a sine and its mirror image are one
    carrier = np.exp(2j * np.pi * (0.5 if is_nyquist else hz / fs) * np.arange(len(signal)))
    window, sines = np.hanning(round(_STEADY_S * fs) | 1), np.empty_like(signal)
    for lead, sine in zip(signal.T, sines.T, strict=True):
        known = np.isfinite(lead)
        fast = band_pass(fill_gaps(lead[:, None]), fs, (hz / 4, 0.0))[:, 0] * known
        mean, weight = (_smoothed(x, window) for x in (fast / carrier, 1.0 * known))
        sine[:] = (1 if is_nyquist else 2) * (mean / weight.clip(1) * carrier).real
    return sines


def _smoothed(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    if len(values) * len(window) <= _MAX_DIRECT_MACS:  # which is not worth importing `signal` for
        return scipy.ndimage.convolve1d(values, window, mode="constant")
    return scipy.signal.oaconvolve(values, window, "same")
