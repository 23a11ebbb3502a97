"""A beat's context: the patient's template beat, the neighbouring beats, and RR features.

It is built from the beats' times and shapes, and never from a label. Each beat is centred on its
slopes, so an annotator's mark and a detector's give the same window. Each lead has four views: the
beat, the previous, the next, and a template.

Beats go in groups of 8, whose context is the 56 before and the 4 after, so a live stream can be
served. The template is the median of the fifth with the longest preceding RR, which is the
patient's normal beat even in bigeminy. The 22 RR features are eight RR intervals around the beat
over the context's mean, quantiles of the intervals and of their changes, and the heart rate.

A tachycardia that outlasts the context would become its template and its mean. So with a `Memory`,
one that starts abruptly is compared with the template and the RR interval from before its onset.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Float32
from numpy.lib.stride_tricks import sliding_window_view

VIEWS = 4  # the beat, the template, the previous beat and the next
RHYTHM_SIZE = 22
GROUP = 8
BEHIND, AHEAD = 56, 4  # beats of context before and after a group
_INTERVALS_S = (0.2, 3.0)
_NEIGHBOURS = np.arange(-4, 4)  # 0 is the RR interval that ends at the beat
_FASTER, _STILL_FAST = 0.8, 0.85  # a tachycardia's RR interval over the normal one; with hysteresis
_FAST_S, _STILL_FAST_S = 0.62, 0.66
_IRREGULAR = 0.1  # the median change between RR intervals, as a logarithm
_MAX_GROUPS = 1024  # about an hour, after which the electrodes may have moved

Inputs = tuple[Float32[np.ndarray, "group length view"], Float32[np.ndarray, "group 22"]]


@dataclass
class Memory:
    """The normal beat and RR interval from before a tachycardia. It sees each group in turn."""

    template: np.ndarray | None = None
    interval_s: float = 0.0
    groups: int = 0  # since the onset
    calm_groups: int = 0  # since the heart rate was last high
    has_fibrillated: bool = False  # then a fast rate is AF or flutter, and no run of S

    def update(self, intervals: np.ndarray, template: np.ndarray) -> None:
        """Take a group's context: its RR intervals, and its template."""
        if len(intervals) <= GROUP + AHEAD:
            return
        cycles = (intervals[1:] + intervals[:-1]) / 2  # a premature beat and its pause cancel
        (pace_s,) = _quantiles(cycles[-GROUP - AHEAD :], 0.5)
        if self.template is not None:
            is_fast = pace_s < min(_STILL_FAST * self.interval_s, _STILL_FAST_S)
            self.groups, self.calm_groups = self.groups + 1, 0 if is_fast else self.calm_groups + 1
            if self.calm_groups > BEHIND // GROUP or self.groups > _MAX_GROUPS:
                self.template = None
        elif pace_s < min(_FASTER * (usual_s := _quantiles(cycles, 0.75)[0]), _FAST_S):
            triples = np.median(sliding_window_view(intervals[-3 * GROUP :], 3), axis=1)
            if (triples[3:] < _FASTER * triples[:-3]).any():  # sinus tachycardia comes on gradually
                self.template, self.interval_s = template, float(usual_s)
                self.groups, self.calm_groups, self.has_fibrillated = 0, 0, False
        if self.template is not None and len(intervals) > BEHIND // 2:
            logs = np.log(intervals)
            changes = (_quantiles(np.abs(logs[lag:] - logs[:-lag]), 0.5)[0] for lag in (1, 2, 3))
            is_settled = self.groups > BEHIND // GROUP  # or it may be ectopy before the onset
            self.has_fibrillated &= is_settled
            self.has_fibrillated |= bool(min(changes) > _IRREGULAR)


def in_context(
    times_s: Float[np.ndarray, " beat"],
    beats: Float32[np.ndarray, "beat length lead"],
    first: int,
    memory: Memory | None = None,
) -> Inputs:
    """The views and the RR features of the group that starts at beat `first`."""
    span = slice(max(first - BEHIND, 0), first + GROUP + AHEAD)
    times_s, beats = times_s[span], beats[span]
    at = np.arange(first - span.start, min(first - span.start + GROUP, len(beats)))
    intervals = np.diff(times_s).clip(*_INTERVALS_S)
    intervals = np.concatenate([_quantiles(intervals, 0.5) if len(intervals) else [1], intervals])

    # Premature beats may be the majority, so the template takes the longest RR intervals.
    latest = np.argsort(-intervals, kind="stable")[: max(len(beats) // 5, 3)]
    template = np.sort(beats[latest], axis=0)[len(latest) // 2]
    usual_s = intervals.mean()
    if memory:
        memory.update(intervals, template)
        if memory.template is not None:
            template = memory.template
            usual_s = usual_s if memory.has_fibrillated else memory.interval_s
    previous, following = beats.take([at - 1, at + 1], axis=0, mode="clip")
    views = np.concatenate(np.broadcast_arrays(beats[at], template, previous, following), axis=2)
    return views, _rhythm(intervals, at, usual_s)


def all_in_context(
    times_s: Float[np.ndarray, " beat"],
    beats: Float32[np.ndarray, "beat length lead"],
    memory: Memory | None = None,
) -> Inputs:
    groups = [in_context(times_s, beats, first, memory) for first in range(0, len(beats), GROUP)]
    views, rhythms = zip(*groups, strict=True)
    return np.concatenate(views), np.concatenate(rhythms)


def roughness(
    views: Float32[np.ndarray, "group length view"], rhythm: np.ndarray | None = None
) -> float:
    """A noise measure: how far a group's more typical beats deviate from the template, relative
    to the template's amplitude, in the best lead.

    A run differs from a remembered template too. So given the group's RR features, a fast group is
    also compared beat with beat.
    """
    beats, templates, previous, _ = np.split(views, VIEWS, axis=2)
    is_fast = rhythm is not None and np.median(_intervals_s(rhythm)) < _FAST_S
    template, others = templates[0], (templates, previous) if is_fast else (templates,)
    apart = np.min([np.sort((beats - x).std(axis=1), axis=0)[len(beats) // 3] for x in others], 0)
    heights = np.ptp(template, axis=0) * beats.any(axis=1).all(axis=0)
    return float((apart[heights > 0] / heights[heights > 0]).min(initial=1))


def roughness_per_beat(
    views: Float32[np.ndarray, "beat length view"], rhythm: np.ndarray | None = None
) -> Float[np.ndarray, " beat"]:
    """For each beat of a recording, the `roughness` of its group."""
    spans = (slice(first, first + GROUP) for first in range(0, len(views), GROUP))
    groups = [roughness(views[at], None if rhythm is None else rhythm[at]) for at in spans]
    return np.repeat(groups, GROUP)[: len(views)]


def level(
    beats: Float32[np.ndarray, "beat length lead"],
) -> Float32[np.ndarray, "beat length lead"]:
    """Subtract each beat's median, which removes baseline wander."""
    middle = beats.shape[1] // 2
    return beats - np.partition(beats, middle, axis=1)[:, middle : middle + 1]


def _rhythm(intervals: np.ndarray, at: np.ndarray, usual_s: float) -> np.ndarray:
    """The RR features: log ratios, scaled to about 1. Only column 0 depends on the heart rate."""
    log_mean = np.log(usual_s)
    logs = np.log(intervals) - log_mean
    # The lower quantiles of the changes tell fibrillation from a regular rhythm with ectopy.
    steps, skips = (np.abs(logs - np.roll(logs, lag)) for lag in (1, 2))
    recent = steps[max(at[0] - AHEAD, 0) :]
    variability = [
        _quantiles(steps, 0.25, 0.5, 0.75),
        *(_quantiles(x, 0.25, 0.5) for x in (skips, recent)),
    ]
    shared = np.concatenate(
        [
            [2 * log_mean],
            4 * _quantiles(logs, 0.1, 0.25, 0.5, 0.75, 0.9),
            np.log(np.concatenate(variability) + 0.01) + 3,
        ]
    )
    near = logs.take(at[:, None] + _NEIGHBOURS, mode="clip")
    past = np.sort(logs.take(at[:, None] + np.arange(-9, 0), mode="clip"), axis=1)[:, 4]
    columns = np.tile(shared, (len(at), 1)), 4 * near, 4 * (logs[at] - past)[:, None]
    return np.concatenate(columns, axis=1, dtype=np.float32)


def _intervals_s(rhythm: np.ndarray) -> np.ndarray:
    """The RR interval that ends at each beat, from its features."""
    return np.exp(rhythm[:, 0] / 2 + rhythm[:, -1 + _NEIGHBOURS[0]] / 4)


def _quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Quantiles by rank, which is many times as fast as `np.quantile` on so few values."""
    return np.sort(values)[[int(share * len(values)) for share in shares]]
