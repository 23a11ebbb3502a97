"""Finding and classifying the beats of a stream, or of a recording of any length and rate."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead
from ecgjax.evaluation._cases import Example, require_one_cut
from ecgjax.evaluation._ensemble import group_members, predict_members, run_warnings
from ecgjax.holter._beat_finder import AFTER_S, BEFORE_S, STEP_S, BeatFinder, Found, Gap
from ecgjax.holter._blocks import Block, Blocks, State, checked_rate
from ecgjax.io._demographics import parse_age, parse_sex
from ecgjax.runs._members import RunFolder, open_runs
from ecgjax.signal._context import AHEAD, BEHIND, GROUP, in_context
from ecgjax.signal._preprocess import encode_meta, select_leads, taken_leads

_BATCH = 32  # one shape, so that a live stream never waits for a second compilation


@dataclass(frozen=True)
class Beat:
    """A heartbeat that an `Analyzer` found.

    Attributes:
        sample: of its R peak, counted from the stream's start at the stream's own rate.
        time_s: the same in seconds.
        label: the likeliest class.
        probabilities: of each class, by name.
    """

    sample: int
    time_s: float
    label: str
    probabilities: dict[str, float]


class Analyzer:
    """Detects R peaks and classifies the beats. Results do not depend on the chunks' sizes.

    A beat is given once 2 to 17 s have followed it and, by the classifier that comes with the
    package, 4 to 11 more beats. docs/analyze.md has an example.

    Args:
        fs: samples per second.
        leads: the name of each column of the chunks.
        run: the folder of a beat classifier or of a sweep of them. By default our own.
        age: as in `Record`, for a model that uses them. Ours does not.
        sex: likewise.

    Attributes:
        classes: the names that beats can get.
        leads: those that are analysed.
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
        require_one_cut(runs)
        self.classes, self.warnings = list(runs[0].manifest.classes), run_warnings(runs)
        self._groups, self._meta = group_members(runs), encode_meta(parse_age(age), parse_sex(sex))
        self._begin(fs, leads)

    def _begin(self, fs: float, leads: Sequence[str] | str) -> None:
        fs = checked_rate(fs)
        names = [canonical_lead(name) for name in ([leads] if isinstance(leads, str) else leads)]
        if not names:
            raise EcgjaxError("no leads; name each column of the signal")
        preprocess, settings = self._runs[0].config.preprocess, self._runs[0].config.beats
        assert settings
        select_leads(np.zeros((0, len(names)), np.float32), names, preprocess)  # or refuse now
        self.leads = list(dict.fromkeys(taken_leads(names, preprocess)))

        self._fs, self._context = fs, settings.context
        self._blocks = Blocks(len(names), *(round(s * fs) for s in (STEP_S, BEFORE_S, AFTER_S)))
        self._finder = BeatFinder(fs, names, preprocess, settings)
        self._held: list[Found] = []  # the context, and then the beats that wait for theirs
        self._given = 0  # how many of them are context

    @property
    def gaps(self) -> list[Gap]:
        """The flat and missing stretches so far. The last may still grow."""
        return list(self._finder.gaps)

    def feed(self, samples: ArrayLike) -> list[Beat]:
        """Take (time, lead) in mV, with NaN for missing samples, and give the next beats."""
        return self._analyze(self._blocks.feed(samples), last=False)

    def finish(self) -> list[Beat]:
        """The beats that are left, at the stream's end."""
        return self._analyze(self._blocks.finish(), last=True)

    def _analyze(self, blocks: Iterable[Block], last: bool) -> list[Beat]:
        ready: list[tuple[int, Example]] = []
        beats = []
        for block in blocks:
            self._held += self._finder(block)
            ready += self._ready(last=False)
            while len(ready) >= _BATCH:
                beats += self._classify(ready[:_BATCH])
                del ready[:_BATCH]
        ready += self._ready(last)
        for first in range(0, len(ready), _BATCH):
            beats += self._classify(ready[first : first + _BATCH])
        return beats

    def _ready(self, last: bool) -> list[tuple[int, Example]]:
        """The sample and network input of each beat that has all its context now."""
        if not self._context:
            found, self._held = self._held, []
            return [(beat.sample, (beat.window, self._meta)) for beat in found]
        ready: list[tuple[int, Example]] = []
        while len(self._held) - self._given >= (1 if last else GROUP + AHEAD):
            span = self._held[: self._given + GROUP + AHEAD]
            inputs = in_context(_times(span), np.stack([b.window for b in span]), self._given)
            samples = [beat.sample for beat in span[self._given :][:GROUP]]
            ready += zip(samples, zip(*inputs, strict=True), strict=True)
            spent = max(self._given + len(samples) - BEHIND, 0)
            self._held, self._given = self._held[spent:], self._given + len(samples) - spent
        return ready

    def _classify(self, ready: Sequence[tuple[int, Example]]) -> list[Beat]:
        samples, examples = zip(*ready, strict=True)
        padded = [*examples, *examples[-1:] * (_BATCH - len(examples))]
        rows = predict_members(self._groups, lambda _: padded, _BATCH).mean(axis=0)
        if not np.isfinite(rows).all():
            raise EcgjaxError(f"{self._runs[0].folder}: overflows on this signal; check its units")
        return [
            Beat(
                sample,
                sample / self._fs,
                self.classes[row.argmax()],
                dict(zip(self.classes, row.tolist(), strict=True)),
            )
            for sample, row in zip(samples, rows[: len(samples)], strict=True)
        ]


def analyzer_state(analyzer: Analyzer) -> State:
    held = {name: np.array([getattr(b, name) for b in analyzer._held]) for name in Found._fields}
    given = np.array(analyzer._given)
    return {**analyzer._blocks.state(), **analyzer._finder.state(), **held, "given": given}


def resume_analyzer(like: Analyzer, fs: float, lead: str, state: State) -> Analyzer:
    """Another stream on the models that `like` has loaded. An empty `state` is its start."""
    analyzer = copy.copy(like)
    analyzer._begin(fs, lead)
    if state:
        analyzer._blocks.restore(state)
        analyzer._finder.restore(state)
        samples, times_s, after_gap = (state[k].tolist() for k in ("sample", "time_s", "after_gap"))
        analyzer._held = list(map(Found, samples, times_s, state["window"], after_gap))
        analyzer._given = int(state["given"])
    return analyzer


def _times(beats: Sequence[Found]) -> np.ndarray:
    """With a usual interval in the place of each that spans a gap, which is no pause."""
    intervals = np.diff([beat.time_s for beat in beats])
    unknown = np.array([beat.after_gap for beat in beats[1:]], bool)
    if unknown.any() and not unknown.all():
        intervals[unknown] = np.median(intervals[~unknown])
    return np.concatenate([[0.0], intervals.cumsum()])
