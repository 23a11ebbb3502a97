"""Denoising a stream or a recording of any length and sampling rate."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax.evaluation._ensemble import denoise, group_members, require_one_grid, run_warnings
from ecgjax.holter._blocks import Block, Blocks, State, checked_fs
from ecgjax.runs._members import RunFolder, open_runs
from ecgjax.signal._filters import resample
from ecgjax.signal._gaps import bridged, dead_samples
from ecgjax.simulate._noise import WINDOW_S

_OVERLAP = 0.2  # of a window


class Denoiser:
    """Removes baseline wander, muscle noise and electrode motion from each lead separately.

    The result does not depend on how the signal is cut into chunks. It has the input's sampling
    rate and, once finished, its length. Missing samples stay NaN, and flat stretches become 0.

    Args:
        fs: samples per second.
        leads: the number of leads.
        run: the folder of a denoiser, or of a sweep to average. By default the shipped denoiser.

    Attributes:
        warnings: reasons not to trust the run.

    Examples:
        >>> denoiser = Denoiser(fs=250)
        >>> chunks = [denoiser.feed(np.ones(1500)) for _ in range(2)] + [denoiser.finish()]
        >>> [len(chunk) for chunk in chunks]
        [0, 2000, 1000]
    """

    def __init__(self, fs: float, leads: int = 1, run: RunFolder = None) -> None:
        require_one_grid(runs := open_runs(run, "denoising", "denoise"))
        settings, self.warnings = runs[0].config.preprocess, run_warnings(runs)
        self._groups = group_members(runs)
        self._model_fs, self._slice_s = settings.fs, settings.slice_length / settings.fs
        self._begin(fs, leads)

    def _begin(self, fs: float, leads: int) -> None:
        self._fs = checked_fs(fs)
        self._window = int(max(WINDOW_S, self._slice_s) * fs)
        overlap = round(_OVERLAP * self._window)
        # The margin before is for the last window, which reaches back to have its full length.
        self._blocks = Blocks(leads, self._window - overlap, self._window, overlap)
        self._tail = np.zeros((0, leads), np.float32)  # the last window's, beyond its block

    def feed(self, samples: ArrayLike) -> np.ndarray:
        """Take a (time, lead) chunk in mV, and return denoised samples at most 10 s behind."""
        return self._denoise(self._blocks.feed(samples))

    def finish(self) -> np.ndarray:
        """End the stream, and return the remaining samples."""
        return self._denoise(self._blocks.finish())

    def _denoise(self, blocks: Iterable[Block]) -> np.ndarray:
        done = [self._tail[:0]]
        for signal, _, core in blocks:
            tail, fresh = self._tail, self._tail
            if len(signal) - core.start > len(tail):
                fresh = self._clean(signal[-self._window :])[core.start - len(signal) :]
                fade_in = np.linspace(0, 1, len(tail) + 2, dtype=np.float32)[1:-1, None]
                fresh[: len(tail)] = tail + fade_in * (fresh[: len(tail)] - tail)
            done.append(fresh[: core.stop - core.start])
            self._tail = fresh[core.stop - core.start :]
        return np.concatenate(done)

    def _clean(self, window: np.ndarray) -> np.ndarray:
        dead = dead_samples(window, self._fs)
        noisy = resample(bridged(window, dead), self._fs, self._model_fs)
        restored = denoise(self._groups, noisy.T).T
        if not np.isfinite(restored).all():
            raise EcgjaxError("the denoiser overflows on this signal; check its units")
        restored = resample(restored, self._model_fs, self._fs)[: len(window)]
        restored = np.pad(restored, ((0, len(window) - len(restored)), (0, 0)), "edge")
        return np.where(np.isfinite(window), np.where(dead, 0, restored), np.nan).astype(np.float32)


def denoiser_state(denoiser: Denoiser) -> State:
    return {**denoiser._blocks.state(), "tail": denoiser._tail}


def resume_denoiser(like: Denoiser, fs: float, state: State) -> Denoiser:
    """A single-lead denoiser that shares `like`'s loaded model, resumed from `state` if any."""
    denoiser = copy.copy(like)
    denoiser._begin(fs, 1)
    if state:
        denoiser._blocks.restore(state)
        denoiser._tail = state["tail"]
    return denoiser
