"""A beat's context: the patient's template beat, the neighbouring beats, and RR features.

It is built from the beats' times and shapes, and never from a label. Each beat is centred on its
slopes, so an annotator's mark and a detector's give the same window. Each lead has four views: the
beat, the previous, the next, and a template.

Beats go in groups of 8, whose context is the 56 before and the 4 after, so a live stream can be
served. The template is the median of the fifth with the longest preceding RR, which is the
patient's normal beat even in bigeminy. The 22 RR features are eight RR intervals around the beat
over the context's mean, quantiles of the intervals and of their changes, and the heart rate.
"""

import numpy as np
from jaxtyping import Float, Float32

VIEWS = 4  # the beat, the template, the previous beat and the next
RHYTHM_SIZE = 22
GROUP = 8
BEHIND, AHEAD = 56, 4  # beats of context before and after a group
_INTERVALS_S = (0.2, 3.0)
_NEIGHBOURS = np.arange(-4, 4)  # 0 is the RR interval that ends at the beat

Inputs = tuple[Float32[np.ndarray, "group length view"], Float32[np.ndarray, "group 22"]]


def in_context(
    times_s: Float[np.ndarray, " beat"], beats: Float32[np.ndarray, "beat length lead"], first: int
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
    previous, following = beats.take([at - 1, at + 1], axis=0, mode="clip")
    views = np.concatenate(np.broadcast_arrays(beats[at], template, previous, following), axis=2)
    return views, _rhythm(intervals, at)


def all_in_context(
    times_s: Float[np.ndarray, " beat"], beats: Float32[np.ndarray, "beat length lead"]
) -> Inputs:
    groups = [in_context(times_s, beats, first) for first in range(0, len(beats), GROUP)]
    views, rhythms = zip(*groups, strict=True)
    return np.concatenate(views), np.concatenate(rhythms)


def roughness(views: Float32[np.ndarray, "group length view"]) -> float:
    """A noise measure: how far a group's more typical beats deviate from the template, relative
    to the template's amplitude, in the best lead."""
    leads = views.shape[2] // VIEWS
    beats, template = views[..., :leads], views[0, :, leads : 2 * leads]
    apart = np.sort((beats - template).std(axis=1), axis=0)[len(beats) // 3]
    heights = np.ptp(template, axis=0) * beats.any(axis=1).all(axis=0)
    return float((apart[heights > 0] / heights[heights > 0]).min(initial=1))


def roughness_per_beat(
    views: Float32[np.ndarray, "beat length view"],
) -> Float[np.ndarray, " beat"]:
    """For each beat of a recording, the `roughness` of its group."""
    groups = [roughness(views[first : first + GROUP]) for first in range(0, len(views), GROUP)]
    return np.repeat(groups, GROUP)[: len(views)]


def level(
    beats: Float32[np.ndarray, "beat length lead"],
) -> Float32[np.ndarray, "beat length lead"]:
    """Subtract each beat's median, which removes baseline wander."""
    middle = beats.shape[1] // 2
    return beats - np.partition(beats, middle, axis=1)[:, middle : middle + 1]


def _rhythm(intervals: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The RR features: log ratios, scaled to about 1. Only column 0 depends on the heart rate."""
    log_mean = np.log(intervals.mean())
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


def _quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Quantiles by rank, which is many times as fast as `np.quantile` on so few values."""
    return np.sort(values)[[int(share * len(values)) for share in shares]]
