"""Beat detection and classification for a stream or recording of any length and sampling rate."""

import copy
import json
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead, numbered_repeats
from ecgjax.evaluation._ensemble import (
    group_members,
    predict_members,
    require_one_grid,
    run_warnings,
)
from ecgjax.holter._beat_finder import AFTER_S, BEFORE_S, STEP_S, BeatFinder, Detection, Gap
from ecgjax.holter._blocks import Block, Blocks, State, checked_fs
from ecgjax.holter._episodes import Episode, EpisodeFinder, Rhythm
from ecgjax.io._demographics import parse_age, parse_sex
from ecgjax.runs._members import RunFolder, open_runs
from ecgjax.signal._context import AHEAD, BEHIND, GROUP, Memory, in_context, roughness
from ecgjax.signal._preprocess import encode_meta, select_leads, taken_leads
from ecgjax.tasks.units._beats import Beats
from ecgjax.tasks.units._unit import Case

_BATCH_SIZE = 32  # one shape, so that a live stream never waits for a second compilation


@dataclass(frozen=True)
class Beat:
    """A heartbeat that an `Analyzer` found.

    Attributes:
        sample: the index of its R peak, from the stream's start, at the stream's sampling rate.
        time_s: the same in seconds.
        label: the predicted class.
        probabilities: of each class, by name. Where the rhythm is VT, that of V is 1.
        in_af: whether the rhythm is atrial fibrillation. A beat in AF is never labelled S.
    """

    sample: int
    time_s: float
    label: str
    probabilities: dict[str, float]
    in_af: bool = False


class Analyzer:
    """Detects and classifies beats, noise and episodes. Results do not depend on chunk sizes.

    A beat is returned once 4 to 17 s of signal have followed it. The shipped classifier also
    waits for 4 to 11 more beats. docs/analyze.md has an example.

    Args:
        fs: samples per second.
        leads: the name of each column of the chunks.
        run: the folder of a beat classifier or of a sweep of them. By default the shipped one.
        age: as in `Record`, for a model that uses them. The shipped one does not.
        sex: likewise.

    Attributes:
        classes: the names that beats can get.
        leads: the leads that are analysed.
        warnings: reasons not to trust the run.
    """

    def __init__(
        self,
        fs: float,
        leads: Sequence[str] | str = "II",
        run: RunFolder = None,
        *,
        age: float | None = None,
        sex: str | None = None,
    ) -> None:
        self._runs = runs = open_runs(run, "beats", "analyze")
        require_one_grid(runs)
        self.classes, self.warnings = list(runs[0].manifest.classes), run_warnings(runs)
        self._groups, self._meta = group_members(runs), encode_meta(parse_age(age), parse_sex(sex))
        self._unit = cast(Beats, runs[0].task.unit)
        self._begin(fs, leads)

    def _begin(self, fs: float, leads: Sequence[str] | str) -> None:
        fs = checked_fs(fs)
        names = [canonical_lead(name) for name in ([leads] if isinstance(leads, str) else leads)]
        if not (names := numbered_repeats(names)):
            raise EcgjaxError("no leads; name each column of the signal")
        preprocess, settings = self._unit.preprocess, self._unit.settings
        select_leads(np.zeros((0, len(names)), np.float32), names, preprocess)  # or refuse now
        self.leads = list(dict.fromkeys(taken_leads(names, preprocess)))

        self._fs, self._context = fs, settings.context
        self._blocks = Blocks(len(names), *(round(s * fs) for s in (STEP_S, BEFORE_S, AFTER_S)))
        self._finder = BeatFinder(fs, names, preprocess, settings)
        self._held: list[Detection] = []  # context beats, then beats still waiting for context
        self._n_context = 0  # how many of `_held` are only context
        self._memory = Memory() if settings.memory else None
        self._classified: list[tuple[Beat, bool]] = []  # beats waiting for the rest of their group
        self._rhythm, self._episodes = Rhythm({}), EpisodeFinder({})

    @property
    def gaps(self) -> list[Gap]:
        """The flat, missing and noisy stretches so far. The last may still grow."""
        return list(self._finder.gaps)

    @property
    def episodes(self) -> list[Episode]:
        """The episodes so far, by start time. Each may still grow, and a couplet into a run."""
        found = self._finder.arrests.found | self._episodes.found
        return sorted(found.values(), key=lambda e: (e.start_s, e.kind))

    def feed(self, samples: ArrayLike) -> list[Beat]:
        """Take a (time, lead) chunk in mV, NaN where missing, and return the next beats."""
        return self._analyze(self._blocks.feed(samples), last=False)

    def finish(self) -> list[Beat]:
        """End the stream, and return the remaining beats."""
        return self._analyze(self._blocks.finish(), last=True)

    def _analyze(self, blocks: Iterable[Block], last: bool) -> list[Beat]:
        ready: list[tuple[Detection, Case]] = []
        for detections in self._finder(blocks):
            self._held += detections
            ready += self._ready(last=False)
            while len(ready) >= _BATCH_SIZE:
                self._classify(ready[:_BATCH_SIZE])
                del ready[:_BATCH_SIZE]
        ready += self._ready(last)
        for first in range(0, len(ready), _BATCH_SIZE):
            self._classify(ready[first : first + _BATCH_SIZE])
        count = len(self._classified) if last else len(self._classified) // GROUP * GROUP
        done, self._classified = self._classified[:count], self._classified[count:]
        return [
            b
            for first in range(0, count, GROUP)
            for b in self._with_rhythm(done[first : first + GROUP])
        ]

    def _ready(self, last: bool) -> list[tuple[Detection, Case]]:
        """The beats whose context is now complete, each with its network input."""
        if not self._context:
            beats, self._held = self._held, []
            return [(beat, (beat.window, self._meta)) for beat in beats]
        ready: list[tuple[Detection, Case]] = []
        while len(self._held) - self._n_context >= (1 if last else GROUP + AHEAD):
            span = self._held[: self._n_context + GROUP + AHEAD]
            windows = np.stack([beat.window for beat in span])
            inputs = in_context(_times_s(span), windows, self._n_context, self._memory)
            group = span[self._n_context :][:GROUP]
            rough = roughness(inputs[0], inputs[1] if self._memory else None)
            group = [beat._replace(roughness=rough) for beat in group]
            ready += zip(group, zip(*inputs, strict=True), strict=True)
            spent = max(self._n_context + len(group) - BEHIND, 0)
            self._held, self._n_context = self._held[spent:], self._n_context + len(group) - spent
        return ready

    def _classify(self, ready: Sequence[tuple[Detection, Case]]) -> None:
        peaks, examples = zip(*ready, strict=True)
        padded = [*examples, *examples[-1:] * (_BATCH_SIZE - len(examples))]
        members = predict_members(self._groups, lambda _: padded, _BATCH_SIZE)[:, : len(peaks)]
        if not np.isfinite(members).all():
            raise EcgjaxError(f"{self._runs[0].folder}: overflows on this signal; check its units")
        rough = np.array([beat.roughness for beat in peaks])
        for peak, row in zip(peaks, self._unit.favour_normal(members, rough).mean(0), strict=True):
            if peak.in_vt and "V" in self.classes:
                row = np.equal(self.classes, "V").astype(float)
            named = dict(zip(self.classes, row.tolist(), strict=True))
            beat = Beat(peak.sample, peak.sample / self._fs, self.classes[row.argmax()], named)
            self._classified.append((beat, peak.after_gap))

    def _with_rhythm(self, group: Sequence[tuple[Beat, bool]]) -> list[Beat]:
        in_af = self._rhythm([(beat.time_s, beat.label, after_gap) for beat, after_gap in group])
        beats = [_relabel_in_af(beat) if in_af else beat for beat, _ in group]
        for beat, (_, after_gap) in zip(beats, group, strict=True):
            self._episodes.add(beat.time_s, beat.label, in_af, after_gap)
        return beats


def _relabel_in_af(beat: Beat) -> Beat:
    """Move the probability of S to N: in AF there is no sinus rhythm to be premature against."""
    named = beat.probabilities
    if {"N", "S"} <= named.keys():
        named = named | {"N": named["N"] + named["S"], "S": 0.0}
    return replace(beat, label=max(named, key=named.__getitem__), probabilities=named, in_af=True)


def analyzer_state(analyzer: Analyzer) -> State:
    held = {
        name: np.array([getattr(beat, name) for beat in analyzer._held])
        for name in ("sample", "time_s", "window", "after_gap", "in_vt")
    }
    rhythm = {
        "classified": [[astuple(beat), after_gap] for beat, after_gap in analyzer._classified],
        "intervals": analyzer._rhythm.state(),
        "episodes": analyzer._episodes.state(),
    }
    more = {
        "given": np.array(analyzer._n_context),
        "rhythm": np.frombuffer(json.dumps(rhythm).encode(), np.uint8),
    }
    if (memory := analyzer._memory) and memory.template is not None:
        more |= {"template": memory.template, "memory": np.array(astuple(memory)[1:])}
    return {**analyzer._blocks.state(), **analyzer._finder.state(), **held, **more}


def resume_analyzer(
    like: Analyzer, fs: float, leads: Sequence[str] | str, state: State
) -> Analyzer:
    """An analyzer that shares `like`'s loaded models, resumed from `state`, or new if empty."""
    analyzer = copy.copy(like)
    analyzer._begin(fs, leads)
    if state:
        analyzer._blocks.restore(state)
        analyzer._finder.restore(state)
        samples, times_s, after_gap = (state[k].tolist() for k in ("sample", "time_s", "after_gap"))
        in_vt = state["in_vt"].tolist() if "in_vt" in state else [False] * len(samples)  # format 3
        analyzer._held = list(map(Detection, samples, times_s, state["window"], after_gap, in_vt))
        analyzer._n_context = int(state["given"])
    if "memory" in state and analyzer._memory:
        interval_s, groups, calm_groups, has_fibrillated = state["memory"].tolist()
        analyzer._memory = Memory(
            state["template"], interval_s, int(groups), int(calm_groups), bool(has_fibrillated)
        )
    if "rhythm" in state:  # format 1 has none, and its episodes begin here
        rhythm = json.loads(state["rhythm"].tobytes())
        analyzer._classified = [
            (Beat(*beat), after_gap) for beat, after_gap in rhythm["classified"]
        ]
        analyzer._rhythm = Rhythm(rhythm["intervals"])
        analyzer._episodes = EpisodeFinder(rhythm["episodes"])
    return analyzer


def _times_s(beats: Sequence[Detection]) -> np.ndarray:
    """Beat times from 0. An RR interval across a gap is no pause, so it becomes the median."""
    intervals = np.diff([beat.time_s for beat in beats])
    unknown = np.array([beat.after_gap for beat in beats[1:]], bool)
    if unknown.any() and not unknown.all():
        intervals[unknown] = np.median(intervals[~unknown])
    return np.concatenate([[0.0], intervals.cumsum()])
