"""Beat detection on a stream's blocks: each beat's window for the classifier, and the gaps."""

from bisect import bisect
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.config._task_keys import Beats
from ecgjax.holter._blocks import Block, State
from ecgjax.measurement._peaks import REFRACTORY_S, Peaks, find_peaks
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._context import level
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._gaps import bridged, dead_samples, stretches
from ecgjax.signal._preprocess import select_leads

STEP_S, BEFORE_S, AFTER_S = 15, 6, 2  # the margins let filters settle, and give the finder context
_BORDER_SLACK_S = 0.1  # two blocks may place a beat on different sides of their border
_CLEAR_S = 0.12  # a lead shows a beat if it is live this far either side of the peak
_PREFETCH_BLOCKS = 8

_Searched = tuple[np.ndarray, np.ndarray, np.ndarray, Peaks]  # raw, bridged, dead mask, peaks
Cause = Literal["flat", "missing", "noise"]
_CAUSES = get_args(Cause)  # a stream's state stores indices into this


@dataclass(frozen=True)
class Gap:
    """A stretch in which every analysed lead is off, or noise. It has no beats.

    Attributes:
        start: its first sample.
        end: the first sample after it.
        cause: "noise"; otherwise "missing" if any of its samples is missing; otherwise "flat".
    """

    start: int
    end: int
    cause: Cause


class Detection(NamedTuple):
    sample: int
    time_s: float  # of the point that `window` is aligned on
    window: np.ndarray  # (time, lead)
    after_gap: bool
    roughness: float = 0.0  # of its group, once that is known


class BeatFinder:
    def __init__(
        self, fs: float, leads: Sequence[str], preprocess: Preprocess, settings: Beats
    ) -> None:
        self.gaps: list[Gap] = []
        self._fs, self._leads, self._preprocess, self._settings = fs, leads, preprocess, settings
        self._last_peak = -np.inf

    def __call__(self, blocks: Iterable[Block]) -> Iterator[list[Detection]]:
        """Yield each block's beats, while another thread finds the next blocks' R peaks."""
        waiting: deque[tuple[Block, Future[_Searched]]] = deque()
        with ThreadPoolExecutor(1, "beats") as thread:
            for block in blocks:
                waiting.append((block, thread.submit(self._search, block)))
                if len(waiting) > _PREFETCH_BLOCKS:
                    yield self._beats(*waiting.popleft())
            while waiting:
                yield self._beats(*waiting.popleft())

    def _search(self, block: Block) -> _Searched:
        signal = select_leads(block.signal, self._leads, self._preprocess)
        dead = dead_samples(signal, self._fs)
        whole = bridged(signal, dead)
        return signal, whole, dead, find_peaks(whole, dead, self._fs, STEP_S + BEFORE_S + AFTER_S)

    def _beats(self, block: Block, searched: Future[_Searched]) -> list[Detection]:
        fs, (_, offset, core) = self._fs, block
        raw, signal, dead, (peaks, noisy, unreadable) = searched.result()
        is_missing = ~np.logical_and.reduce(np.isfinite(raw[core].T.copy()))
        ends = [gap.end for gap in self.gaps[-1:]]
        is_off = np.logical_and.reduce(dead[core], 1)
        self._note_gaps(is_off, is_missing, unreadable[core] & ~is_off, offset + core.start)

        peaks = peaks[(peaks >= core.start - _BORDER_SLACK_S * fs) & (peaks < core.stop)]
        clear = round(_CLEAR_S * fs)
        visible = cut_beats(dead.astype(np.float32), peaks, clear, 2 * clear).sum(axis=1) == 0
        keep = visible.any(axis=1) & (offset + peaks > self._last_peak + REFRACTORY_S * fs)
        keep &= ~unreadable[peaks] & (offset + peaks >= max([0, *ends]))
        clean = visible & ~noisy[peaks]
        visible = np.where(clean.any(axis=1, keepdims=True), clean, visible)
        if not keep.any():
            return []

        beats, cuts = [], self._cut(signal, peaks[keep], visible[keep])
        for peak, time_s, window in zip((offset + peaks[keep]).tolist(), *cuts, strict=True):
            after_gap = any(self._last_peak < gap.start < peak for gap in self._recent_gaps())
            beats.append(Detection(peak, offset / fs + time_s, window, after_gap))
            self._last_peak = peak
        return beats

    def state(self) -> State:
        """The state to resume from. It keeps the first gap since the last beat, and the latest."""
        gaps = dict.fromkeys([*self._recent_gaps()[:1], *self.gaps[-1:]])
        rows = [(gap.start, gap.end, _CAUSES.index(gap.cause)) for gap in gaps]
        return {"last": np.array(self._last_peak, float), "gaps": np.array(rows, np.int64)}

    def restore(self, state: State) -> None:
        self._last_peak = float(state["last"])
        self.gaps = [
            Gap(start, end, _CAUSES[cause]) for start, end, cause in state["gaps"].tolist()
        ]

    def _cut(
        self, signal: np.ndarray, peaks: np.ndarray, visible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        settings, preprocess = self._settings, self._preprocess
        signal = resample(signal, self._fs, preprocess.fs)
        signal = band_pass(signal, preprocess.fs, preprocess.band_hz).astype(np.float32)
        centres = np.rint(peaks * preprocess.fs / self._fs).astype(int)
        if settings.context:
            centres = centre_beats(signal, centres, preprocess.fs)
        windows = cut_beats(signal, centres, settings.before, preprocess.slice_length)
        windows = level(windows) if settings.context else windows
        return centres / preprocess.fs, windows * visible[:, None]

    def _note_gaps(
        self, is_off: np.ndarray, is_missing: np.ndarray, is_noise: np.ndarray, offset: int
    ) -> None:
        for first, last in sorted([*stretches(is_off), *stretches(is_noise)]):
            start, missing = offset + first, is_missing[first:last].any()
            cause: Cause = "noise" if is_noise[first] else "missing" if missing else "flat"
            before = self.gaps[-1] if self.gaps else None
            if before and before.end == start and (before.cause == "noise") == (cause == "noise"):
                start, cause = self.gaps.pop().start, cause if cause != "flat" else before.cause
            self.gaps.append(Gap(start, offset + last, cause))

    def _recent_gaps(self) -> list[Gap]:
        return self.gaps[bisect(self.gaps, self._last_peak, key=lambda gap: gap.start) :]
