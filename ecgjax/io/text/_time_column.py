"""Inferring the sampling rate and the missing rows from a column of times or sample numbers."""

from typing import NamedTuple

import numpy as np

_RATES_HZ = (25, 20_000)  # under a factor of 1,000, so at most one unit of time fits
_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


class Ticks(NamedTuple):
    step: float  # in the column's units
    doubt: float  # the step's relative uncertainty, from rounded or jittering times
    places: np.ndarray  # each row's sample index

    def rate(self, seconds: float) -> float:
        """The sampling rate, with the fewest decimals that the times allow.

        >>> fit_clock((np.arange(3600) / 360).round(3)).rate(1.0)
        360.0
        """
        exact = 1 / (self.step * seconds)
        shorter = (round(exact, digits) for digits in range(8))
        return next((fs for fs in shorter if abs(fs / exact - 1) <= self.doubt), exact)

    def likely_unit(self) -> tuple[str, float] | None:
        """The time unit that gives a plausible sampling rate. Steps of 1 may just count rows."""
        fitting = (u for u in _UNITS.items() if _RATES_HZ[0] <= self.rate(u[1]) <= _RATES_HZ[1])
        return None if abs(self.step - 1) < 1e-6 else next(fitting, None)


def rises(column: np.ndarray) -> bool:
    """Whether a column rises monotonically, as a time column does and no ECG lead does."""
    steps = np.diff(column.astype(float))
    return len(steps) >= 7 and bool((steps >= 0).all() and (steps > 0).mean() > 0.5)


def fit_clock(column: np.ndarray) -> Ticks | None:
    """Fit a uniform clock, allowing a few gaps. None unless each time is within a sample of it."""
    known = np.flatnonzero(np.isfinite(column))
    if len(known) < max(len(column) / 2, 2):
        return None
    rows, times = np.arange(len(column)), column[known].astype(float) - float(column[known[0]])
    if len(known) < len(column):  # a row without a time keeps its place
        before, after = np.minimum(rows - known[0], 0), np.maximum(rows - known[-1], 0)
        median_step = np.median(np.diff(times) / np.diff(known))
        times = np.interp(rows, known, times) + median_step * (before + after + known[0])
    steps = np.diff(times)
    if not np.isfinite(times).all() or (steps < 0).any() or not times[-1]:
        return None
    jumps = steps > 1.75 * np.median(steps[steps > 0])
    counts = np.ones(len(steps))
    if jumps.mean() < 0.05:
        counts[jumps] = np.rint(steps[jumps] / steps[~jumps].mean())
    if not counts.sum() <= 2 * len(times):
        return None
    positions = np.concatenate([[0], counts.cumsum()])
    centred = positions - positions.mean()
    step = float(centred @ times / (centred @ centred))
    error = float(np.abs(times - times.mean() - step * centred).max())
    return Ticks(step, error / times[-1] + 1e-7, positions.astype(int)) if error < step else None


def ungrouped(column: np.ndarray, seconds: float | None) -> np.ndarray | None:
    """The times, if a thousands separator was read as a decimal one: 998, 1.000, 1.002 and so on.

    Times that start above 1,000 give that away by the rate that their unit, of `seconds`, implies.

    >>> ungrouped(np.array([996, 998, 1.0, 1.002]), None).tolist()
    [996.0, 998.0, 1000.0, 1002.0]
    """
    if len(column) < 2 or not (column < 1000).all():
        return None
    first = next(iter(np.flatnonzero(np.diff(column.astype(float)) < -500) + 1), 0)
    if not first and not (seconds and 0 < (column[1] - column[0]) * seconds < 1 / _RATES_HZ[1]):
        return None
    times = np.concatenate([column[:first], 1000.0 * column[first:]])
    is_whole = np.allclose(times, times.round(), rtol=0, atol=1e-6) and times[first] >= 1000
    return times.round() if is_whole and fit_clock(times) else None
