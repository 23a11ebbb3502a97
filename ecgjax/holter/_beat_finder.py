"""Beat detection on a stream's blocks: each beat's window, the gaps, VF and asystole."""

from bisect import bisect
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.config._task_keys import Beats
from ecgjax.holter._arrests import Arrests
from ecgjax.holter._blocks import Block, State
from ecgjax.measurement._peaks import REFRACTORY_S, Heights, Peaks, find_peaks
from ecgjax.measurement._ventricular import Ventricular, find_ventricular, in_ventricular_rhythm
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._context import level
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._gaps import bridged, dead_samples, stretches, without_filler
from ecgjax.signal._preprocess import select_leads

STEP_S, BEFORE_S, AFTER_S = 13, 6, 4  # the margins let filters settle, and give the finder context
_BORDER_SLACK_S = 0.1  # two blocks may place a beat on different sides of their border
_CLEAR_S = 0.12  # a lead shows a beat if it is live this far either side of the peak
_PREFETCH_BLOCKS = 8
_WINDOW_S = STEP_S + BEFORE_S + AFTER_S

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
    after_gap: bool  # or after VF
    in_vt: bool = False
    roughness: float = 0.0  # of its group, once that is known


class _Searched(NamedTuple):
    raw: np.ndarray
    signal: np.ndarray  # bridged where it is dead
    dead: np.ndarray
    peaks: Peaks
    ventricular: Ventricular


class BeatFinder:
    def __init__(
        self, fs: float, leads: Sequence[str], preprocess: Preprocess, settings: Beats
    ) -> None:
        self.gaps: list[Gap] = []
        self._fs, self._leads, self._preprocess, self._settings = fs, leads, preprocess, settings
        self.arrests = Arrests(fs)
        self._last_peak = -np.inf
        self._heights = Heights()
        self._is_ventricular = False  # at the end of the last block that was searched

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
        fs, raw = self._fs, select_leads(block.signal, self._leads, self._preprocess)
        known = without_filler(raw, fs)
        dead = dead_samples(known, fs)
        signal = bridged(known, dead)
        ongoing_at = block.core.start if self._is_ventricular else None
        ventricular = find_ventricular(signal, dead, fs, _WINDOW_S, ongoing_at)
        self._is_ventricular = bool(np.logical_or(*ventricular)[block.core][-1:].any())
        peaks = find_peaks(signal, dead, fs, _WINDOW_S, self._heights)
        peaks = in_ventricular_rhythm(peaks, ventricular, signal, fs)
        if self._heights.mv is None and ventricular.vf.any():  # so that asystole can follow
            self._heights.mv = np.ptp(band_pass(signal, fs, (1.0, 0.0))[ventricular.vf], axis=0)
        return _Searched(raw, signal, dead, peaks, ventricular)

    def _beats(self, block: Block, searched: Future[_Searched]) -> list[Detection]:
        fs, (_, offset, core) = self._fs, block
        raw, signal, dead, (peaks, noisy, unreadable), (in_vt, in_vf) = searched.result()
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
        peaks, visible = peaks[keep], visible[keep]
        start, is_gap = offset + core.start, is_off | unreadable[core]
        after_vf = self.arrests.add(start, offset + peaks, in_vf[core] & ~is_gap, is_gap)
        if not len(peaks):
            return []

        beats, cuts = [], self._cut(signal, peaks, visible)
        facts = after_vf, in_vt[peaks].tolist()
        for peak, time_s, window, is_cut, is_vt in zip(
            (offset + peaks).tolist(), *cuts, *facts, strict=True
        ):
            is_cut |= any(self._last_peak < gap.start < peak for gap in self._recent_gaps())
            beats.append(Detection(peak, offset / fs + time_s, window, is_cut, is_vt))
            self._last_peak = peak
        return beats

    def state(self) -> State:
        """The state to resume from. It keeps the first gap since the last beat, and the latest."""
        gaps = dict.fromkeys([*self._recent_gaps()[:1], *self.gaps[-1:]])
        rows = [(gap.start, gap.end, _CAUSES.index(gap.cause)) for gap in gaps]
        state = {"last": np.array(self._last_peak, float), "gaps": np.array(rows, np.int64)}
        heights = {} if self._heights.mv is None else {"heights": self._heights.mv}
        state["ventricular"] = np.array(self._is_ventricular)
        return state | heights | self.arrests.state()

    def restore(self, state: State) -> None:
        self._last_peak, self._heights.mv = float(state["last"]), state.get("heights")
        self._is_ventricular = bool(state.get("ventricular", False))
        self.arrests.restore(state)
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
