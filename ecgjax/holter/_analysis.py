"""Holter analysis of a whole recording, and its summary: heart rate, burdens and HRV."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecgjax._errors import about
from ecgjax._progress import progress
from ecgjax.config._card import Card
from ecgjax.holter._analyzer import Analyzer, Beat
from ecgjax.holter._beat_finder import Gap
from ecgjax.holter._episodes import CRITICAL, KINDS, Episode
from ecgjax.io._recording import Recording
from ecgjax.runs._members import RunFolder, open_runs
from ecgjax.runs._run import Run
from ecgjax.signal._gaps import stretches

FORMAT_VERSION = 1  # of summary.json
_MIN_INTERVALS_PER_BIN = 5  # a bin of the trend with fewer has no heart rate
_PLAUSIBLE_BPM = (20, 250)
_NOISE_WARNING_SHARE = 0.1  # of the recording
_MIN_INTERVALS_FOR_HRV = 20


@dataclass(frozen=True)
class Analysis:
    recording: Recording
    card: Card  # the classifier's
    model: str
    leads: list[str]
    samples: np.ndarray
    probabilities: np.ndarray  # (beat, class)
    gaps: list[Gap]
    episodes: list[Episode]
    warnings: list[str]

    @property
    def classes(self) -> list[str]:
        return list(self.card.classes)

    @property
    def fs(self) -> float:
        return self.recording.start.fs

    @property
    def duration_s(self) -> float:
        return self.recording.length / self.fs

    @cached_property
    def labels(self) -> np.ndarray:
        return self.probabilities.argmax(axis=1)

    @cached_property
    def intervals_s(self) -> np.ndarray:
        """The RR interval that ends at each beat: NaN for the first, and across a gap or VF."""
        breaks: list[float] = [gap.start for gap in self.gaps]
        breaks += [(e.start_s + e.end_s) / 2 * self.fs for e in self.episodes if e.kind == "VF"]
        gaps_before = np.searchsorted(sorted(breaks), self.samples)
        joined = np.diff(gaps_before, prepend=-1) == 0
        return np.where(joined, np.diff(self.samples, prepend=0) / self.fs, np.nan)

    def trend(self, bin_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Each time bin's heart rate (NaN if it has few beats), and beat counts (bin, class)."""
        count = int(np.ceil(self.duration_s / bin_s))
        bins = np.minimum(self.samples / self.fs // bin_s, count - 1).astype(int)
        known = np.isfinite(self.intervals_s)
        beats = np.bincount(bins[known], minlength=count)
        seconds = np.bincount(bins[known], self.intervals_s[known], count)
        counts = np.zeros((count, len(self.classes)), int)
        np.add.at(counts, (bins, self.labels), 1)
        enough = beats >= _MIN_INTERVALS_PER_BIN
        return np.where(enough, 60 * beats / np.where(enough, seconds, 1), np.nan), counts

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json. A value that the beats leave undefined is None."""
        intervals = self.intervals_s[np.isfinite(self.intervals_s)]
        minutes = self.trend(60)[0]
        minutes = minutes[np.isfinite(minutes)]
        analysed_s = self.duration_s - sum(gap.end - gap.start for gap in self.gaps) / self.fs
        mean_bpm = float(60 / intervals.mean()) if intervals.size else None
        warnings = [*self._critical_findings(), *self.warnings]
        noise_s = sum(gap.end - gap.start for gap in self.gaps if gap.cause == "noise") / self.fs
        if noise_s > _NOISE_WARNING_SHARE * self.duration_s:
            warnings.append(
                f"{noise_s / self.duration_s:.0%} of the recording is noise, and was not analysed; "
                "check the electrodes"
            )
        if not self.samples.size and not self.episodes:
            warnings.append("no beats were found; check the leads, --units and --fs")
        elif mean_bpm and not _PLAUSIBLE_BPM[0] <= mean_bpm <= _PLAUSIBLE_BPM[1]:
            warnings.append(f"a mean heart rate of {mean_bpm:.0f} bpm is implausible; check --fs")
        return {
            "format_version": FORMAT_VERSION,
            "record": self.recording.start.name,
            "fs": self.fs,
            "leads": self.leads,
            "model": self.model,
            "duration_s": self.duration_s,
            "analysed_s": analysed_s,
            "analysed_share": analysed_s / self.duration_s,
            "noise_s": noise_s,
            "beats": len(self.samples),
            "mean_bpm": mean_bpm,
            "lowest_minute_bpm": float(minutes.min()) if minutes.size else None,
            "highest_minute_bpm": float(minutes.max()) if minutes.size else None,
            "longest_interval_s": float(intervals.max()) if intervals.size else None,
            "classes": {name: self._burden(i, analysed_s) for i, name in enumerate(self.classes)},
            "af_burden": self._seconds_in("AF") / analysed_s if self.samples.size else None,
            "episodes": {kind: self._episode_summary(kind) for kind in KINDS},
            **self._hrv(),
            "hours": self._hours(),
            "simulated": self.recording.start.simulated,
            "warnings": warnings,
        }

    @cached_property
    def normal_intervals_s(self) -> np.ndarray:
        """NN intervals: between two beats of the first class, outside AF and pauses. Else NaN."""
        normal, times_s = self.labels == 0, self.samples / self.fs
        for episode in (e for e in self.episodes if e.kind == "AF"):
            normal[np.searchsorted(times_s, episode.start_s) :][: episode.beats] = False
        return np.where(
            normal & np.roll(normal, 1) & (self.intervals_s < 2), self.intervals_s, np.nan
        )

    def _critical_findings(self) -> list[str]:
        return [
            f"possible {name}: {count} episode(s), for {self._seconds_in(kind):,.0f} s in all; "
            "look at the strips"
            for kind, name in CRITICAL.items()
            if (count := sum(episode.kind == kind for episode in self.episodes))
        ]

    def _hrv(self) -> dict[str, float | None]:
        normal_ms = 1000 * self.normal_intervals_s
        steps_ms = (steps := np.diff(normal_ms))[np.isfinite(steps)]
        if len(steps_ms) < _MIN_INTERVALS_FOR_HRV:
            return dict.fromkeys(("sdnn_ms", "rmssd_ms", "pnn50"))
        return {
            "sdnn_ms": float(np.nanstd(normal_ms, ddof=1)),
            "rmssd_ms": float(np.sqrt(np.square(steps_ms).mean())),
            "pnn50": float((np.abs(steps_ms).round(6) > 50).mean()),
        }

    def _seconds_in(self, kind: str, start_s: float = 0, end_s: float = np.inf) -> float:
        """The analysed time in episodes of a kind. AF may go on across a short gap."""
        spans = np.array([(e.start_s, e.end_s) for e in self.episodes if e.kind == kind])
        return float(np.diff(self._analysed_by(spans.reshape(-1, 2).clip(start_s, end_s))).sum())

    def _analysed_by(self, times_s: np.ndarray) -> np.ndarray:
        """How many seconds had been analysed by each time."""
        edges_s = np.array([(0, 0), *((gap.start, gap.end) for gap in self.gaps)]) / self.fs
        lost_s = np.repeat(np.append(0, np.diff(edges_s).cumsum()), 2)[1:-1]
        return times_s - np.interp(times_s, edges_s.ravel(), lost_s)

    def _episode_summary(self, kind: str) -> dict[str, Any]:
        episodes = [episode for episode in self.episodes if episode.kind == kind]
        return {
            "count": len(episodes),
            "total_s": self._seconds_in(kind),
            "longest_s": max((episode.duration_s for episode in episodes), default=None),
        }

    def _hours(self) -> list[dict[str, Any]]:
        """One summary row for each hour since the recording's start."""
        rows = []
        for hour, (bpm, counts) in enumerate(zip(*self.trend(3600), strict=True)):
            start_s, end_s = 3600 * hour, min(3600 * (hour + 1), self.duration_s)
            begun = Counter(e.kind for e in self.episodes if start_s <= e.start_s < end_s)
            rows.append(
                {
                    "start_s": start_s,
                    "analysed_s": float(np.ptp(self._analysed_by(np.array([start_s, end_s])))),
                    "mean_bpm": None if np.isnan(bpm) else float(bpm),
                    "beats": dict(zip(self.classes, counts.tolist(), strict=True)),
                    "af_s": self._seconds_in("AF", start_s, end_s),
                    "episodes": dict(begun),
                }
            )
        return rows

    def _burden(self, index: int, analysed_s: float) -> dict[str, Any]:
        mask = self.labels == index
        count, follows = int(mask.sum()), mask & np.roll(mask, 1) & np.isfinite(self.intervals_s)
        return {
            "beats": count,
            "share": count / len(mask) if len(mask) else None,
            "per_hour": count * 3600 / analysed_s if len(mask) else None,
            "longest_run": max(
                (end - start + 1 for start, end in stretches(follows)), default=min(count, 1)
            ),
        }


def analyze_recording(recording: Recording, run: RunFolder) -> Analysis:
    first, start = open_runs(run, "beats", "analyze")[0], recording.start
    name = f"ecgjax's {first.folder.name}" if run is None else str(run)
    with about(recording.path):
        analyzer = Analyzer(start.fs, start.leads, run, age=start.age, sex=start.sex)
        with progress("analysing", recording.length) as advance:
            return analyze_with(analyzer, recording, first, name, advance)


def analyze_with(
    analyzer: Analyzer,
    recording: Recording,
    run: Run,
    model: str,
    advance: Callable[[int, str], Any] = lambda *_: None,
) -> Analysis:
    samples: list[int] = []
    rows: list[list[float]] = []

    def keep(beats: list[Beat]) -> None:
        samples.extend(beat.sample for beat in beats)
        rows.extend(list(beat.probabilities.values()) for beat in beats)

    for chunk in recording.chunks():
        keep(analyzer.feed(chunk))
        advance(len(chunk), f"{len(samples)} beats")
    keep(analyzer.finish())
    return Analysis(
        recording=recording,
        card=run.manifest.card,
        model=model,
        leads=analyzer.leads,
        samples=np.array(samples, int),
        probabilities=np.array(rows).reshape(-1, len(analyzer.classes)),
        gaps=analyzer.gaps,
        episodes=analyzer.episodes,
        warnings=[*recording.warnings, *analyzer.warnings],
    )
