"""Beat-by-beat scores by the rules of ANSI/AAMI EC57.

Beats match within 150 ms, each at most once. The first five minutes are for learning, and they and
ventricular flutter are left out. Atrial and junctional escape beats count as S, where de Chazal's
classes, which the models are trained on, have them as N. A fusion, paced or unclassifiable beat
that is called V counts neither for nor against V.
"""

from collections import Counter

import numpy as np

from ecgjax.metrics._classification import Scores

Counts = Counter[tuple[str, str]]  # of (true, found), with "" for no beat

_CLASSES = {
    s: name
    for name, own in {"N": "NLRB", "S": "AaJSejn", "V": "VEr", "F": "F", "Q": "/fQ?"}.items()
    for s in own
}
_WINDOW_S, _LEARNING_S = 0.15, 300


def match_beats(true_s: np.ndarray, found_s: np.ndarray) -> np.ndarray:
    """For each true beat the found one, or -1. The closest pairs go first.

    >>> match_beats(np.array([1.0, 1.2, 3.0]), np.array([1.12, 2.0])).tolist()
    [-1, 0, -1]
    """
    after, paired, taken = np.searchsorted(found_s, true_s), np.full(len(true_s), -1), set()
    near = (
        (i, j)
        for i, own in enumerate(after.tolist())
        for j in (own - 1, own)
        if 0 <= j < len(found_s)
    )
    for apart_s, i, j in sorted((abs(true_s[i] - found_s[j]), i, j) for i, j in near):
        if apart_s <= _WINDOW_S and paired[i] < 0 and j not in taken:
            paired[i] = j
            taken.add(j)
    return paired


def ec57_counts(
    times_s: np.ndarray, symbols: np.ndarray, found_s: np.ndarray, found: np.ndarray
) -> Counts:
    """From all of a record's annotations, and the found beats with their symbols."""
    flutter, is_beat = times_s[np.isin(symbols, ["[", "]"])], np.isin(symbols, list(_CLASSES))
    paired = match_beats(times_s[is_beat], found_s)
    names = [*(_CLASSES.get(symbol, "Q") for symbol in found), ""]
    rows = [
        (t, _CLASSES[s], names[j])
        for t, s, j in zip(times_s[is_beat], symbols[is_beat], paired, strict=True)
    ]
    rows += [(found_s[j], "", names[j]) for j in np.setdiff1d(np.arange(len(found_s)), paired)]
    return Counter(
        (true, called)
        for time_s, true, called in rows
        if time_s >= _LEARNING_S and not np.searchsorted(flutter, time_s) % 2
    )


def ec57_scores(counts: Counts) -> Scores:
    """For all beats, as `QRS`, and for S and V."""
    scores = {}
    for name, own, excused in (("QRS", {*"NSVFQ"}, ""), ("S", {"S"}, "Q"), ("V", {"V"}, "FQ")):
        true = sum(n for (a, _), n in counts.items() if a in own)
        called = sum(n for (a, b), n in counts.items() if b in own and a not in {*excused})
        hits = sum(n for pair, n in counts.items() if {*pair} <= own)
        scores[name] = {
            "n": true,
            "sensitivity": hits / true if true else None,
            "precision": hits / called if called else None,
            "f1": 2 * hits / (true + called) if true else None,
        }
    return scores
