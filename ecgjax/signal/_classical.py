"""Three classical denoisers, which are the baselines in every evaluation of a denoiser.

Each high-passes at 0.8 Hz. The band-pass then has a low-pass at 40 Hz. The wavelet threshold
shrinks `sym6` details above 10 Hz by a garrote at 1.5 times each level's noise. The S-transform
shrinks four voices an octave above 18 Hz by a garrote at 2.4 times each voice's median. These
settings gave the best mean SNR on DS1 of MIT-BIH. Each function takes (window, time), and `fs`.
"""

from collections.abc import Callable

import numpy as np
import pywt
import scipy.fft

from ecgjax.signal._filters import band_pass

_MAD_TO_SIGMA = 1 / 0.6745
_WANDER_HZ = 0.8  # all three filter out what is below; thresholds cannot, as wander is strong


def filtered(windows: np.ndarray, fs: float, high_hz: float = 40.0) -> np.ndarray:
    return band_pass(windows.T, fs, (_WANDER_HZ, high_hz if high_hz < fs / 2 else 0.0)).T


def wavelet_threshold(
    windows: np.ndarray, fs: float, sigmas: float = 1.5, above_hz: float = 10.0
) -> np.ndarray:
    """Wavelet shrinkage. Each level's noise is estimated from its median absolute value."""
    levels = max(int(np.log2(fs / 2 / above_hz)), 1)
    approximation, *details = pywt.wavedec(filtered(windows, fs, 0.0), "sym6", level=levels)
    for detail in details:
        sigma = _MAD_TO_SIGMA * np.median(np.abs(detail), axis=1, keepdims=True)
        detail *= _garrote(np.abs(detail), sigmas * sigma)
    return pywt.waverec([approximation, *details], "sym6")[:, : windows.shape[1]]


def s_transform(
    windows: np.ndarray, fs: float, medians: float = 2.4, above_hz: float = 18.0
) -> np.ndarray:
    """Threshold Stockwell's S-transform, sampled at four voices an octave.

    A voice is the signal through a Gaussian whose width is its frequency over 2 pi.
    """
    signal, time = filtered(windows, fs, 0.0).astype(np.float32), windows.shape[1]
    spectrum = scipy.fft.fft(signal, scipy.fft.next_fast_len(time))
    frequencies = scipy.fft.fftfreq(spectrum.shape[1], 1 / fs)
    centres = above_hz * 2 ** (np.arange(max(4 * np.log2(0.7 * fs / above_hz), 1)) / 4)
    gains = np.exp(-2 * (np.pi * (frequencies / centres[:, None] - 1)) ** 2)
    # The voices add up to 2, since their real parts lack the negative frequencies.
    for gain in (2 * gains / gains.sum(axis=0).max()).astype(np.float32):
        voice = scipy.fft.ifft(spectrum * gain)[:, :time]
        size = np.abs(voice)
        threshold = medians * np.median(size[:, ::4], axis=1, keepdims=True)
        signal -= voice.real * (1 - _garrote(size, threshold))
    return signal


def _garrote(size: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The non-negative garrote: a gain of 0 below the threshold, and nearly 1 far above it."""
    return np.maximum(1 - np.square(threshold / np.maximum(size, 1e-12)), 0)


BASELINES: dict[str, Callable[..., np.ndarray]] = {
    "band-pass": filtered,
    "wavelet threshold": wavelet_threshold,
    "S-transform": s_transform,
}
