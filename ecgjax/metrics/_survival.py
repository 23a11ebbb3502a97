"""Scores for right-censored times to an event.

The C-index is Harrell's. Scores at a horizon use inverse probability of censoring weights (IPCW),
from a Kaplan-Meier estimate on the scored records that is made again in each bootstrap draw. Ties
are broken as in scikit-survival: an event comes before a censoring at the same time.
"""

import numpy as np

from ecgjax.metrics._ranking import running_sums


class Concordance:
    """Harrell's C-index for any weights on the cases, in O(n log n) for each set of weights.

    With the longest follow-up first, an event is compared with a prefix of the cases. As in a
    Fenwick tree, that prefix is one block of each size, and each block is sorted by risk once.
    """

    def __init__(self, event: np.ndarray, time: np.ndarray, risk: np.ndarray) -> None:
        places = 2 * np.unique(-time, return_inverse=True)[1] + event
        self._order, ranks = (
            np.argsort(places, kind="stable"),
            np.unique(risk, return_inverse=True)[1],
        )
        self._events, count = np.flatnonzero(event), len(time)
        self._prefixes = places[self._order].searchsorted(places[self._events])
        self._levels = []
        for bit in range(count.bit_length()):
            keys = (np.arange(count) >> bit) * count + ranks[self._order]
            by_risk, users = np.argsort(keys), np.flatnonzero(self._prefixes >> bit & 1)
            block = (self._prefixes[users] >> bit) - 1
            wanted = block * count + ranks[self._events[users]]
            below, up_to = keys[by_risk].searchsorted([wanted, wanted + 1])
            self._levels.append(
                (self._order[by_risk], self._events[users], block << bit, below, up_to)
            )

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        """`weights` are (case, draw). NaN where no pair can be compared."""
        concordant = np.zeros(weights.shape[1])
        for order, events, start, below, up_to in self._levels:
            sums = running_sums(weights[order])
            concordant += (weights[events] * ((sums[below] + sums[up_to]) / 2 - sums[start])).sum(0)
        pairs = weights[self._events] * running_sums(weights[self._order])[self._prefixes]
        with np.errstate(invalid="ignore"):
            return concordant / pairs.sum(axis=0)


class AtHorizon:
    """An event by a horizon as a binary outcome, with weights that make up for censoring."""

    def __init__(self, event: np.ndarray, time: np.ndarray, horizon: float) -> None:
        ends_here = ~event & (time == horizon)
        if ends_here.sum() > (time > horizon).sum():  # follow-up was planned to end at the horizon
            time = np.where(ends_here, np.inf, time)
        self.positive = event & (time <= horizon)
        self.known = self.positive | (time > horizon)
        self._censored = ~event & (time <= horizon)
        self._order = np.lexsort((~event, time))
        # Each case's last place in that order, and for those who outlive it, the horizon's.
        self._places = time[self._order].searchsorted(np.minimum(time, horizon), "right") - 1

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        """(case, draw) weights, divided by each case's chance of being followed for so long."""
        ordered = weights[self._order]
        at_risk = np.cumsum(ordered[::-1], axis=0)[::-1]
        lost = ordered * self._censored[self._order, None] / np.maximum(at_risk, 1e-30)
        followed = np.vstack([np.cumprod(1 - lost, axis=0), np.ones_like(lost[:1])])[self._places]
        counts = self.known[:, None] & (followed > 0)
        return np.divide(weights, followed, out=np.zeros_like(followed), where=counts)


def kaplan_meier(event: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct time, the cases at risk just before it, and the survival just after it.

    >>> kaplan_meier(np.array([True, False, True, False]), np.array([1, 2, 3, 4]))[2].tolist()
    [0.75, 0.75, 0.375, 0.375]
    """
    times, places, counts = np.unique(time, return_inverse=True, return_counts=True)
    at_risk = counts[::-1].cumsum()[::-1]
    return times, at_risk, np.cumprod(1 - np.bincount(places, event) / at_risk)
