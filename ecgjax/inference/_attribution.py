"""Attribution (saliency) shows where a record supports a class, as gradient times input.

The gradient is that of the class's logit, minus the mean logit in a single-label task. The input
has each lead's median subtracted. Their product is summed over the ensemble's members, and smoothed
in time by a Gaussian with a standard deviation of 60 ms. Where the sum over the leads is positive,
it is divided among the leads that contribute positively.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # which imports `ndimage` on first use

from ecgjax._errors import EcgjaxError
from ecgjax.evaluation._ensemble import Group
from ecgjax.io._record import Record
from ecgjax.models._variables import Network
from ecgjax.nn._platform import tracing_for
from ecgjax.signal._limbs import arrange
from ecgjax.signal._preprocess import Slicer, condition
from ecgjax.signal._repair import Repaired, repair
from ecgjax.tasks._covariates import person_of
from ecgjax.tasks._objective import Objective

_SIGMA_S = 0.06  # of the smoothing Gaussian: about a QRS complex


class Explanation(NamedTuple):
    """A saliency map: the times and leads of a record that support a class.

    Attributes:
        target: the class.
        attribution: (time, lead), never negative. It sums to 1, or to 0 if there is no support.
        signal: (time, lead) in mV, filtered as the model saw it. It is 0 where a repair left
            samples out.
        fs: the sampling rate of both arrays, which is the model's.
        leads: the name of each column.
    """

    target: str
    attribution: np.ndarray
    signal: np.ndarray
    fs: float
    leads: tuple[str, ...]


def explain(
    groups: Sequence[Group], record: Record, classes: Sequence[str], target: str
) -> Explanation:
    """The attribution for `target`, over all members' leads, at the first one's sampling rate."""
    leads = tuple(dict.fromkeys(lead for group in groups for lead in group.settings.leads))
    as_read, fs = Repaired(record, [], 0), groups[0].settings.fs
    views = [repair(record) if group.settings.repair else as_read for group in groups]
    given, places = zip(*(view.for_model() for view in views), strict=True)
    signals = [condition(x, group.settings) for x, group in zip(given, groups, strict=True)]
    samples = max(len(record.signal), places[0][-1] + 1)  # as a printout's columns are laid in turn
    is_whole = samples == len(places[0])
    times_s = np.arange(len(signals[0]) if is_whole else round(samples * fs / record.fs)) / fs
    evidence, shown = np.zeros((2, len(times_s), len(leads)))
    for group, signal, kept in reversed(list(zip(groups, signals, places, strict=True))):
        group_fs, meta = group.settings.fs, group.task.unit.meta(person_of(record))
        heat = _saliency(group, signal, meta, classes.index(target)) * group_fs
        heat = scipy.ndimage.gaussian_filter1d(heat, _SIGMA_S * group_fs, axis=0, mode="constant")
        group_s = np.arange(len(signal)) / group_fs
        seen_s = np.interp(times_s * record.fs, kept, np.arange(len(kept))) / record.fs
        is_kept = np.isin((times_s * record.fs).astype(int).clip(max=samples - 1), kept)
        for column, lead in enumerate(group.settings.leads):
            evidence[:, leads.index(lead)] += is_kept * np.interp(seen_s, group_s, heat[:, column])
            shown[:, leads.index(lead)] = is_kept * np.interp(seen_s, group_s, signal[:, column])
    if (traces := views[0].traces) is not None:  # a printout has nothing where beats were repeated
        rows = (times_s * record.fs - views[0].start).astype(int).clip(0, len(traces) - 1)
        evidence *= np.isfinite(arrange(traces[rows], record.leads, leads))
    if not np.isfinite(evidence).all():
        raise EcgjaxError("the model's gradient overflows on it; check its units")

    # Leads are nearly copies of each other, and a model may add one only to subtract the next.
    net, favouring = evidence.sum(axis=1, keepdims=True).clip(0), evidence.clip(0)
    shares = net * favouring / favouring.sum(axis=1, keepdims=True).clip(1e-30)
    shares /= shares.sum() or 1
    return Explanation(target, shares.astype(np.float32), shown.astype(np.float32), fs, leads)


def _saliency(group: Group, signal: np.ndarray, meta: np.ndarray, target: int) -> np.ndarray:
    """Gradient times input, (time, lead): summed over members, averaged where slices overlap."""
    slicer, gradient = Slicer(signal, group.settings), _gradient(group.model, group.task.objective)
    total, covers = np.zeros(signal.shape), np.zeros(len(signal))
    for start in slicer.starts:
        example, places = slicer.at(start), slicer.places(start)
        inside = places < len(signal)
        members = range(len(group.members))
        grads = np.sum([gradient(example, meta, group.stacked, m, target) for m in members], axis=0)
        values, grads = (np.moveaxis(x, 1, -1)[inside] for x in (example, grads))
        np.add.at(total, places[inside], grads * (values - np.median(values, axis=0)))
        np.add.at(covers, places[inside], 1)
    return total / covers.clip(1)[:, None]


@functools.lru_cache(maxsize=8)
def _gradient(model: Network, objective: Objective) -> Any:
    @tracing_for(jax.local_devices()[0].platform, "highest")
    def score(example: jax.Array, meta: jax.Array, stacked: Any, member: int, target: int) -> Any:
        variables = jax.tree.map(lambda leaf: leaf[member], stacked)
        outputs = objective.apply(model, variables, example[None], meta[None])
        return objective.by_head("evidence", outputs)[0, target]

    return jax.jit(jax.grad(score))
