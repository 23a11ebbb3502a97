"""Selects and derives leads by name. Any two of the six limb leads give the other four."""

import functools
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float32, Real

from ecgjax._errors import EcgjaxError
from ecgjax._leads import FROM_I_AND_II, canonical_lead

_TWINS = {"MLII": "II", "II": "MLII"}  # a Holter's II has its electrodes on the torso


def _basis(have: Collection[str]) -> list[str]:
    """The two limb leads to derive from: I and II, which are what devices record, if possible."""
    limbs = [lead for lead in FROM_I_AND_II if lead in have]
    return limbs[:2] if len(limbs) > 1 else []


def lacking(have: Collection[str], wanted: Sequence[str]) -> list[str]:
    """The wanted leads that are neither there nor derivable.

    >>> lacking(["II", "aVF"], ["I", "V1"]), lacking(["II"], ["I", "II"])
    (['V1'], ['I'])
    """
    derivable = FROM_I_AND_II if _basis(have) else ()
    return [lead for lead in wanted if lead not in have and lead not in derivable]


def substitutes(have: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """For each wanted lead: itself, else its twin (II, MLII), else an unused one, else a repeat.

    >>> substitutes(["V5", "MLII"], ["MLII", "V1"]), substitutes(["I", "II", "V1"], ["MLII", "V1"])
    (['MLII', 'V5'], ['II', 'V1'])
    >>> substitutes(["ECG"], ["MLII", "V1"])
    ['ECG', 'ECG']
    """
    matched = [
        next((name for name in (lead, _TWINS.get(lead)) if name in have), None) for lead in wanted
    ]
    spare = itertools.chain([name for name in have if name not in matched], itertools.cycle(have))
    return [name or next(spare) for name in matched]


def arrange(
    signal: Float32[np.ndarray, "time have"], have: Sequence[str], wanted: Sequence[str]
) -> Float32[np.ndarray, "time wanted"]:
    """The wanted leads: as recorded, else derived, else zero."""
    have, basis = list(have), _basis(have)
    if have == list(wanted) and len(set(have)) == len(have):
        return signal.copy()
    result = np.zeros((len(signal), len(wanted)), np.float32)
    for column, lead in enumerate(wanted):
        if lead in have:
            result[:, column] = signal[:, have.index(lead)]
        elif basis and lead in FROM_I_AND_II:
            known = np.array([FROM_I_AND_II[name] for name in basis])
            shares = np.linalg.solve(known.T, FROM_I_AND_II[lead])
            result[:, column] = signal[:, [have.index(name) for name in basis]] @ shares
    return result


def arrange_leads(
    signal: Real[np.ndarray, "time have"], leads: Sequence[str], wanted: Sequence[str]
) -> Float32[np.ndarray, "time wanted"]:
    """The `wanted` leads of a signal whose columns are `leads`. Two limb leads give the others.

    Raises:
        EcgjaxError: a wanted lead is neither there nor derivable.

    Examples:
        >>> arrange_leads(np.array([[1.0, 3.0]]), ["I", "II"], ["III", "aVR"]).tolist()
        [[2.0, -2.0]]
    """
    have, wanted = ([canonical_lead(name) for name in names] for names in (leads, wanted))
    if signal.shape[1:] != (len(have),):
        raise EcgjaxError(f"a signal of shape {signal.shape} does not fit {len(have)} lead names")
    if missing := lacking(have, wanted):
        raise EcgjaxError(f"{', '.join(missing)} cannot be made from {', '.join(have)}")
    return arrange(signal.astype(np.float32), have, wanted)


def reduce_to(
    signal: Float32[np.ndarray, "time lead"], leads: Sequence[str], kept: Collection[str]
) -> Float32[np.ndarray, "time lead"]:
    """What `arrange` would make of a record with only the `kept` leads.

    If `kept` has two limb leads but fewer than two are in `leads`, the recorded ones stand in.
    """
    if _basis(kept) and not _basis(set(kept) & set(leads)):
        kept = {*kept, *FROM_I_AND_II}
    columns = [column for column, lead in enumerate(leads) if lead in kept]
    return arrange(signal[:, columns], [leads[column] for column in columns], leads)


def reduction(kept: Any, leads: Sequence[str]) -> Any:
    """The matrix (..., lead, lead) of `reduce_to` for masks (..., lead), in NumPy or JAX."""
    xp, (matrices, bits) = kept.__array_namespace__(), _limb_reductions(tuple(leads))
    shape = (1,) * (kept.ndim - 1)
    chest = np.diag(bits == 0).astype(np.float32).reshape(*shape, len(leads), len(leads))
    choice = (kept * bits.reshape(*shape, -1)).sum(axis=-1)
    return xp.asarray(matrices)[choice] + kept[..., None] * chest


@functools.lru_cache(maxsize=8)
def _limb_reductions(leads: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix for each subset of the limb leads, and each lead's bit in a subset's number."""
    limbs, unit = [x for x in leads if x in FROM_I_AND_II], np.eye(len(leads), dtype=np.float32)
    bits = np.array([2 ** limbs.index(x) if x in limbs else 0 for x in leads], np.int32)
    subsets = (list(itertools.compress(leads, bits & n)) for n in range(2 ** len(limbs)))
    return np.stack([reduce_to(unit, leads, subset) for subset in subsets]), bits
