"""Recognises a digitised printout, whose columns of leads were recorded one after another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecgjax._leads import LIMB_LEADS, STANDARD_LEADS

_MIN_LEADS, _MIN_SAMPLES = 8, 100
_COLUMNS = (4, 2, 3)
_SLACK = 0.2  # of a column's width, by which a trace may miss its edges
_STRIP = 0.85  # of the record: a longer trace is a rhythm strip
_MAX_COLUMN_S = {4: 3.3, 2: 5.5}  # paper has room for 10 s, and seldom for 12
_SLOPE_S = 0.02
_PLANAR, _UNEXPLAINED = 0.95, 0.3  # shares of the limb leads' variance
_TOGETHER, _APART = 0.6, 0.25  # correlations of slopes


class Printout(NamedTuple):
    """Where a record's leads have their traces."""

    columns: int
    spans: np.ndarray  # (lead, 2): each trace's first sample, and its exclusive end
    shifts: np.ndarray  # (lead,): the samples by which a trace was recorded later than it is stored

    def __str__(self) -> str:
        return f"{12 // self.columns} x {self.columns}"


def find_printout(signal: np.ndarray, leads: Sequence[str], fs: float) -> Printout | None:
    """The layout of a (time, lead) signal that is blank or constant outside each lead's column, or
    that has all columns side by side from its first row. None for simultaneous leads."""
    standard = np.array([lead in STANDARD_LEADS for lead in leads], bool)
    if standard.sum() < _MIN_LEADS or not _MIN_SAMPLES <= len(signal) <= 60 * fs:
        return None
    if _STRIP * len(signal) > _MAX_COLUMN_S[2] * fs and _is_drawn_throughout(signal):
        return None
    spans = _spans(signal)
    drawn = standard & (spans[:, 1] > spans[:, 0])
    if drawn.sum() < _MIN_LEADS:
        return None
    if columns := _columns_in_turn(spans[drawn]):
        return Printout(columns, spans, np.zeros(len(leads), int))
    return _side_by_side(signal, list(leads), spans, fs)


def _is_drawn_throughout(signal: np.ndarray) -> bool:
    """Whether every lead changes near both ends, which makes each a rhythm strip."""
    edge = int((1 - _STRIP) / 2 * len(signal)) - 1
    return all(
        (np.abs(x[1:] - x[:-1]) > 0).any(axis=0).all() for x in (signal[:edge], signal[-edge:])
    )


def _spans(signal: np.ndarray) -> np.ndarray:
    """Each lead's samples between its first and its last change."""
    changes = np.ascontiguousarray((np.abs(signal[1:] - signal[:-1]) > 0).T)
    first, last = changes.argmax(axis=1), len(signal) - 1 - changes[:, ::-1].argmax(axis=1)
    spans = np.column_stack([first + (first > 0), last + (last == len(signal) - 1)])
    return spans * changes.any(axis=1, keepdims=True)


def _columns_in_turn(spans: np.ndarray) -> int:
    shares = (spans - spans.min()) / np.ptp(spans)
    shares = shares[np.diff(shares)[:, 0] < _STRIP]
    for columns in _COLUMNS if len(shares) >= _MIN_LEADS - 2 else ():
        column = (columns * shares.mean(axis=1)).astype(int)
        fits = np.abs(columns * shares - column[:, None] - [0, 1]).max(axis=1) < _SLACK
        if fits.mean() > 0.75 and len(set(column[fits])) == columns:
            return columns
    return 0


def _side_by_side(
    signal: np.ndarray, leads: list[str], spans: np.ndarray, fs: float
) -> Printout | None:
    if not set(STANDARD_LEADS) <= set(leads):
        return None
    order = [leads.index(lead) for lead in STANDARD_LEADS]
    first, end = np.median(spans[order], axis=0).astype(int)
    if not _MIN_SAMPLES <= end - first <= _MAX_COLUMN_S[2] * fs or not spans[order, 1].all():
        return None
    step = max(round(_SLOPE_S * fs), 1)
    sums = np.nan_to_num(signal[first:end, order], posinf=0, neginf=0).cumsum(axis=0, dtype=float)
    slopes = sums[2 * step :] - 2 * sums[step:-step] + sums[: -2 * step]  # of the moving mean
    slopes[~np.isfinite(signal[first:end, order]).all(axis=1)[step:-step]] = 0
    limbs, chest = slopes[:, : len(LIMB_LEADS)], slopes[:, len(LIMB_LEADS) :]
    first_three, augmented = limbs[:, :3], limbs[:, 3:]
    if min(_planar(first_three), _planar(augmented)) < _PLANAR:
        return None
    residue = augmented - first_three @ np.linalg.lstsq(first_three, augmented)[0]
    if np.square(residue).sum() > _UNEXPLAINED * np.square(augmented).sum():
        columns = 4
    else:
        within = min(_correlation(x[:, :3], x[:, 3:]) for x in (limbs, chest))
        columns = 2 if within > _TOGETHER and _correlation(limbs, chest) < _APART else 0
    if not columns or end - first > _MAX_COLUMN_S[columns] * fs:
        return None
    shifts = np.zeros(len(leads), int)
    shifts[order] = np.arange(12) // (12 // columns) * (end - first)
    shifts[np.diff(spans)[:, 0] > 1.5 * (end - first)] = 0  # a rhythm strip
    return Printout(columns, spans, shifts)


def _planar(limbs: np.ndarray) -> float:
    """The share of the leads' variance that lies in one plane. For simultaneous ones it is 1."""
    variances = np.linalg.eigvalsh(limbs.T @ limbs)
    return float(variances[-2:].sum() / (variances.sum() + 1e-30))


def _correlation(some: np.ndarray, others: np.ndarray) -> float:
    """How well the steep moments of two groups of leads coincide."""
    a, b = (x - x.mean() for x in (np.linalg.norm(x, axis=1) for x in (some, others)))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))
