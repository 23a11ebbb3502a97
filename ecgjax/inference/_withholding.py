"""Which classes a fault of the recording voids.

A card with `statements` is taken to describe adults' ECGs in mV. Any other model may have learnt
from children or from normalised signals, so only a ventricular rhythm voids its classes.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ecgjax.config._card import Card
from ecgjax.io._record import Record
from ecgjax.measurement._quality import Examined
from ecgjax.signal._filters import fill_gaps
from ecgjax.signal._findings import Kind
from ecgjax.signal._qrs import MIN_FS

CAUSES: dict[Kind, str] = {
    "ventricular": "this may be a ventricular rhythm",
    "too_fast": "the beats are too fast",
    "low_rate": "the sampling rate is too low",
    "wrong_rate": "the sampling rate seems to be wrong",
    "child": "the patient is a child",
    "units": "the units seem to be wrong",
    "normalised": "the signal seems to be normalised",
    "negated": "the polarity seems to be reversed",
}
_SCALED, _SPARING_RHYTHM = {"units", "normalised"}, {"units", "normalised", "negated"}
_RHYTHM = "rhythm"  # a group of statements
_ADULT_LIKE_YEARS, _INFANT_RR_S = 12, 0.6
_USUAL_MV = 1.0  # the median lead's peak-to-peak amplitude
# Names and SNOMED CT codes of ventricular tachycardia, flutter and fibrillation.
_VENTRICULAR = re.compile(
    r"\b(V[TF]|VFL|VFIB|VTACH|ventricular[ _](tachy|fib|flutter)\w*"
    r"|164895002|111288001|164896001)\b",
    re.IGNORECASE,
)


def voiding_faults(card: Card, seen: Examined) -> list[Kind]:
    """The kinds of finding that void some of the card's classes, the gravest first."""
    is_worded, age = card.multilabel and card.statements, seen.repaired.record.age
    kinds = seen.kinds if is_worded else seen.kinds & {"ventricular"}
    labels = (" ".join([name, card.text_of(name), *more]) for name, more in card.classes.items())
    if "ventricular" in kinds and any(map(_VENTRICULAR.search, labels)):
        kinds.discard("ventricular")
    if seen.fs >= MIN_FS:
        kinds.discard("low_rate")
    # An age of 0 often stands for an unknown one, but then the heart is slower than an infant's.
    if age is None or age >= _ADULT_LIKE_YEARS or (age == 0 and seen.rr_s > _INFANT_RR_S):
        kinds.discard("child")
    return [kind for kind in CAUSES if kind in kinds]


def voided_classes(card: Card, faults: Collection[Kind]) -> list[str]:
    spared = card.groups.get(_RHYTHM, []) if set(faults) <= _SPARING_RHYTHM else []
    return [name for name in card.classes if name not in spared] if faults else []


def best_guess(record: Record, faults: Collection[Kind]) -> Record:
    """The record at a usual size and upright, which is enough to tell its rhythm."""
    factor = -1.0 if "negated" in faults else 1.0
    if _SCALED & set(faults):
        swings = np.ptp(fill_gaps(record.signal), axis=0)
        factor *= _USUAL_MV / float(np.median(swings[swings > 0]))
    return record if factor == 1 else replace(record, signal=record.signal * factor)
