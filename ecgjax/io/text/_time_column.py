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
