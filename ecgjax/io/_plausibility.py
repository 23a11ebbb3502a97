"""Plausibility checks on samples: wrong units, flat leads, gaps and swapped limb leads."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from ecgjax._errors import some
from ecgjax._leads import FROM_I_AND_II
from ecgjax.io._printout import find_printout

_PLAUSIBLE_MV = (0.02, 100)  # peak to peak, in the lead with the largest amplitude
_LIMB_SAMPLES = 2**16
_MAX_LIMB_ERROR = 0.1  # real records stay under 0.03, and two swapped leads mostly give over 0.2


def signal_warnings(signal: np.ndarray, leads: Sequence[str], whole: bool = True) -> list[str]:
    """Warnings about a (time, lead) `signal` in mV: the `whole` record, or else only its start."""
    by_lead = np.ascontiguousarray(signal.T) if len(signal) <= _LIMB_SAMPLES else signal.T
    swings = np.fmax.reduce(by_lead, axis=1).astype(float) - np.fmin.reduce(by_lead, axis=1)
    live = swings > 0
    issues = amplitude_warning(swings[live].max(initial=0))
    if whole and not live.all():
        issues.append(f"flat or empty leads: {some(list(compress(leads, ~live)), 12)}")
    if whole and (gappy := live & np.isnan(by_lead.sum(axis=1, dtype=float))).any():
        issues.append(f"samples are missing in {some(list(compress(leads, gappy)), 12)}")
    limbs = [index for index, lead in enumerate(leads) if lead in FROM_I_AND_II and live[index]]
    if limb_error(by_lead[limbs, :_LIMB_SAMPLES], [leads[i] for i in limbs]) > _MAX_LIMB_ERROR:
        issues.append("the limb leads contradict each other: check their names, order and signs")
    return issues


def amplitude_warning(swing: float) -> list[str]:
    if not swing or _PLAUSIBLE_MV[0] <= swing <= _PLAUSIBLE_MV[1]:
        return []
    return [f"the amplitude is implausible for mV: it spans {swing:.3g}; check its units"]


def record_warnings(signal: np.ndarray, leads: Sequence[str], fs: float) -> list[str]:
    """Warnings about a whole record. A printout's blanks and columns are not faults."""
    if find_printout(signal, leads, fs):
        return signal_warnings(signal, [""] * len(leads), whole=False)
    return signal_warnings(signal, leads)


def largest_swing_mv(signal: np.ndarray) -> float:
    return float(np.nan_to_num(np.fmax.reduce(np.fmax.reduce(signal) - np.fmin.reduce(signal))))


def limb_error(by_lead: np.ndarray, leads: Sequence[str]) -> float:
    """Relative RMS residual of the limb leads given I and II, on differences to ignore drift."""
    if len(leads) < 3 or by_lead.shape[1] < 100:
        return 0.0
    changes = by_lead[:, 8::4].astype(float) - by_lead[:, :-8:4]
    changes[~np.isfinite(changes)] = 0
    gram = np.einsum("at,bt->ab", changes, changes)
    explained = np.trace(_frontal_projection(tuple(leads)) @ gram)
    return float(np.sqrt(max(1 - explained / total, 0))) if (total := np.trace(gram)) else 0.0


@lru_cache(maxsize=64)
def _frontal_projection(leads: tuple[str, ...]) -> np.ndarray:
    mixing = np.array([FROM_I_AND_II[lead] for lead in leads])
    return mixing @ np.linalg.pinv(mixing)
