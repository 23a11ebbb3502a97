"""Online detection of rhythm episodes from classified beats.

No episode spans a gap, except that AF goes on across a short one.
"""

import dataclasses
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecgjax.measurement._fibrillation import RR_HISTORY, fibrillation

KINDS = {  # the most alarming first
    "VF": "ventricular fibrillation or flutter",
    "VT": "V beats in a row at over 100 a minute, for 3 s or more",
    "asystole": "quiet leads without a beat, for 6 s or more",
    "run": "three or more V beats in a row",
    "pause": "2 s or more between two beats",
    "AF": "atrial fibrillation for 30 s or more",
    "S run": "three or more S beats in a row",
    "bradycardia": "under 50 a minute for 15 s or more",
    "tachycardia": "over 100 a minute for 15 s or more",
    "couplet": "two V beats in a row",
    "bigeminy": "every second beat is V, at least three times",
    "trigeminy": "every third beat is V, at least three times",
}
CRITICAL = {"VF": KINDS["VF"], "VT": "ventricular tachycardia", "asystole": "asystole"}
_PAUSE_S, _SLOW_BPM, _FAST_BPM, _RATE_BEATS = 2.0, 50, 100, 6
_MIN_DURATION_S = {"VT": 3, "AF": 30, "bradycardia": 15, "tachycardia": 15}
_MIN_BEATS = {"couplet": 2, "S run": 3, "bigeminy": 5, "trigeminy": 7}
_PATTERNS = {"bigeminy": "V-V", "trigeminy": "V--V"}
_AF_ONSET, _AF_OFFSET = 0.7, 0.15  # hysteresis thresholds on the probability of AF
_HALF_BEAT_S = 0.1
_AF_BRIDGES_S = 5.0


@dataclass(frozen=True)
class Episode:
    """A stretch of one rhythm that an `Analyzer` found.

    Attributes:
        kind: "VF" (flutter too), "VT", "asystole", "AF", "pause", "bradycardia", "tachycardia",
            "S run", or of V beats, "couplet", "run", "bigeminy" or "trigeminy".
        start_s: the time of its first beat, or where VF or asystole starts.
        end_s: the time of its last beat, or where VF or asystole ends.
        beats: the number of its beats, which is 0 for VF and asystole.
    """

    kind: str
    start_s: float
    end_s: float
    beats: int

    @property
    def duration_s(self) -> float:
        """The time from the first beat to the last."""
        return self.end_s - self.start_s

    @property
    def rate_bpm(self) -> float:
        """The mean heart rate, or 0 without beats."""
        return 60 * max(self.beats - 1, 0) / max(self.duration_s, _HALF_BEAT_S)


class Rhythm:
    """Decides whether each successive group of beats is in atrial fibrillation."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._intervals = deque(state.get("intervals", ()), RR_HISTORY)
        self._last_s, self._is_on = state.get("last_s", np.nan), state.get("is_on", False)

    def state(self) -> dict[str, Any]:
        return {"intervals": list(self._intervals), "last_s": self._last_s, "is_on": self._is_on}

    def __call__(self, group: list[tuple[float, str, bool]]) -> bool:
        """Whether the group is in AF. A beat is (time, label, whether a gap precedes it)."""
        for time_s, label, after_gap in group:
            self._intervals.append(
                np.nan if after_gap or label in ("V", "P") else time_s - self._last_s
            )
            self._last_s = np.nan if label == "V" else time_s
        probability = fibrillation(np.array(self._intervals)) or 0.0
        self._is_on = probability > (_AF_OFFSET if self._is_on else _AF_ONSET)
        return self._is_on


class EpisodeFinder:
    """Tracks episodes beat by beat. `found` has those that qualify so far, by (family, start)."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.found: dict[tuple[str, float], Episode] = {}
        self._open = {kind: Episode(*fields) for kind, fields in state.get("open", {}).items()}
        self._times: deque[float] = deque(state.get("times", ()), _RATE_BEATS + 1)
        self._labels: str = state.get("labels", "")

    def state(self) -> dict[str, Any]:
        running = {kind: list(dataclasses.astuple(e)) for kind, e in self._open.items()}
        return {"open": running, "times": list(self._times), "labels": self._labels}

    def add(self, time_s: float, label: str, in_af: bool, after_gap: bool) -> None:
        times = self._times
        if after_gap:
            is_short = bool(times) and time_s - times[-1] < _AF_BRIDGES_S
            self._open = {k: e for k, e in self._open.items() if k == "AF" and is_short}
            self._labels = ""
            times.clear()
        times.append(time_s)
        self._labels = self._labels[-3:] + ("V" if label == "V" else "-")
        if len(times) > 1 and time_s - times[-2] >= _PAUSE_S:
            self.found["pause", times[-2]] = Episode("pause", times[-2], time_s, 2)
        bpm = 60 * _RATE_BEATS / (time_s - times[0]) if len(times) > _RATE_BEATS else np.nan
        holds = {"AF": in_af, "couplet": label == "V", "S run": label == "S"}
        for kind, is_active in holds.items():
            self._follow(kind, is_active, 0, 0)
        self._follow("VT", self._labels.endswith("VV") and self._is_fast(), 1, 0)
        for kind, is_active in (("bradycardia", bpm < _SLOW_BPM), ("tachycardia", bpm > _FAST_BPM)):
            self._follow(kind, is_active, _RATE_BEATS // 2, 0)
        for kind, pattern in _PATTERNS.items():
            if label == "V":
                self._follow(kind, self._labels.endswith(pattern), *[len(pattern) - 1] * 2)

    def _is_fast(self) -> bool:
        """Whether the V beats come fast. A VT that is under way outlasts one long RR interval."""
        times, run = list(self._times), self._open.get("VT")
        count = min(run.beats, _RATE_BEATS, len(times) - 1) if run else 1
        return 60 * count / (times[-1] - times[-1 - count]) > _FAST_BPM

    def _follow(self, kind: str, is_active: bool, back: int, step: int) -> None:
        """Start an episode `back` beats ago, extend it by `step` beats (at least 1), or end it."""
        before = self._open.pop(kind, None)
        if not is_active:
            return
        start_s = before.start_s if before else self._times[-1 - back]
        beats = before.beats + (step or 1) if before else back + 1
        new = self._open[kind] = Episode(kind, start_s, self._times[-1], beats)
        if new.duration_s >= _MIN_DURATION_S.get(kind, 0) and beats >= _MIN_BEATS.get(kind, 0):
            is_run = kind == "couplet" and beats > 2
            self.found[kind, start_s] = dataclasses.replace(new, kind="run") if is_run else new
