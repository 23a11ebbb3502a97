"""From the blocks of a stream to its beats, cut as a classifier wants them, and its gaps."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ecgjax.config._data_keys import Beats, Preprocess
from ecgjax.holter._blocks import Block, State
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._context import level
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._gaps import bridged, dead_samples, stretches
from ecgjax.signal._peak_repairs import REFRACTORY_S
from ecgjax.signal._peaks import find_peaks
from ecgjax.signal._preprocess import select_leads

STEP_S, BEFORE_S, AFTER_S = 15, 6, 2  # the margins let filters and thresholds settle
_SLACK_S = 0.1  # two blocks may place a beat on different sides of their border
_CLEAR_S = 0.12  # a lead shows a beat if it is live this far either side of the peak


@dataclass(frozen=True)
class Gap:
    """A stretch in which every analysed lead is off. It has no beats.

    Attributes:
        start: its first sample.
        end: the first sample after it.
        cause: "missing" if a sample in it is, else "flat".
    """

    start: int
    end: int
    cause: Literal["flat", "missing"]


class Found(NamedTuple):
    sample: int
    time_s: float  # of the point that `window` is aligned on
    window: np.ndarray  # (time, lead)
    after_gap: bool


class BeatFinder:
    def __init__(
        self, fs: float, leads: Sequence[str], preprocess: Preprocess, settings: Beats
    ) -> None:
        self.gaps: list[Gap] = []
        self._fs, self._leads, self._preprocess, self._settings = fs, leads, preprocess, settings
        self._last = -np.inf

    def __call__(self, block: Block) -> list[Found]:
        fs, (_, offset, own) = self._fs, block
        signal = select_leads(block.signal, self._leads, self._preprocess)
        dead = dead_samples(signal, fs)
        self._note_gaps(signal[own], np.logical_and.reduce(dead[own], 1), offset + own.start)
        signal = bridged(signal, dead)

        peaks = _peaks_of_live_leads(signal, dead, fs)
        peaks = peaks[(peaks >= own.start - _SLACK_S * fs) & (peaks < own.stop)]
        clear = round(_CLEAR_S * fs)
        shown = cut_beats(dead.astype(np.float32), peaks, clear, 2 * clear).sum(axis=1) == 0
        kept = shown.any(axis=1) & (offset + peaks > self._last + REFRACTORY_S * fs)
        if not kept.any():
            return []

        found, cuts = [], self._cut(signal, peaks[kept], shown[kept])
        for peak, time_s, window in zip((offset + peaks[kept]).tolist(), *cuts, strict=True):
            after_gap = any(self._last < gap.start < peak for gap in self._recent_gaps())
            found.append(Found(peak, offset / fs + time_s, window, after_gap))
            self._last = peak
        return found

    def state(self) -> State:
        """Of the gaps, only the first since the last beat, and the one that may still grow."""
        gaps = dict.fromkeys([*self._recent_gaps()[:1], *self.gaps[-1:]])
        rows = [(gap.start, gap.end, gap.cause == "missing") for gap in gaps]
        return {"last": np.array(self._last, float), "gaps": np.array(rows, np.int64)}

    def restore(self, state: State) -> None:
        self._last = float(state["last"])
        self.gaps = [
            Gap(start, end, "missing" if missing else "flat")
            for start, end, missing in state["gaps"].tolist()
        ]

    def _cut(
        self, signal: np.ndarray, peaks: np.ndarray, shown: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        settings, preprocess = self._settings, self._preprocess
        signal = resample(signal, self._fs, preprocess.fs)
        signal = band_pass(signal, preprocess.fs, preprocess.band_hz).astype(np.float32)
        places = np.rint(peaks * preprocess.fs / self._fs).astype(int)
        if settings.context:
            places = centre_beats(signal, places, preprocess.fs)
        windows = cut_beats(signal, places, settings.before, preprocess.slice_length)
        windows = level(windows) if settings.context else windows
        return places / preprocess.fs, windows * shown[:, None]

    def _note_gaps(self, signal: np.ndarray, dead: np.ndarray, offset: int) -> None:
        for first, last in stretches(dead):
            start, missing = offset + first, not np.isfinite(signal[first:last]).all()
            if self.gaps and self.gaps[-1].end == start:
                earlier = self.gaps.pop()
                start, missing = earlier.start, missing or earlier.cause == "missing"
            self.gaps.append(Gap(start, offset + last, "missing" if missing else "flat"))

    def _recent_gaps(self) -> list[Gap]:
        return self.gaps[bisect(self.gaps, self._last, key=lambda gap: gap.start) :]


def _peaks_of_live_leads(signal: np.ndarray, dead: np.ndarray, fs: float) -> np.ndarray:
    """Each moment has the vote of the leads that are live then. A repeated lead counts once."""
    apart = [i for i, x in enumerate(signal.T) if not (signal.T[:i] == x).all(axis=1).any()]
    signal, live, found = signal[:, apart], ~dead[:, apart], [np.zeros(0, int)]
    changes = np.flatnonzero(np.diff(live, axis=0, prepend=~live[:1]).any(axis=1))
    for leads in filter(np.any, np.unique(live[changes], axis=0)):
        for start, end in stretches(np.logical_and.reduce(live[:, leads], 1)):
            peaks = start + find_peaks(signal[start:end, leads], fs)
            found.append(peaks[(live[peaks] == leads).all(axis=1)])
    peaks = np.sort(np.concatenate(found))
    return peaks[np.diff(peaks, prepend=-np.inf) > REFRACTORY_S * fs]
