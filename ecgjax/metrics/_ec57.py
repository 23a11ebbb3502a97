"""Beat-by-beat scores by the rules of ANSI/AAMI EC57.

Beats match within 150 ms, each at most once. The first five minutes (the learning period) and
ventricular flutter are left out. Atrial and junctional escape beats count as S, although the models
are trained on de Chazal's classes, where they are N. A fusion, paced or unclassifiable beat that is
predicted as V counts neither for nor against V.
"""

from collections import Counter

import numpy as np

from ecgjax.metrics._classification import Scores

Counts = Counter[tuple[str, str]]  # of (true, predicted) classes, with "" for no beat

_CLASSES = {
    s: name
    for name, symbols in {"N": "NLRB", "S": "AaJSejn", "V": "VEr", "F": "F", "Q": "/fQ?"}.items()
    for s in symbols
}
_WINDOW_S, _LEARNING_S = 0.15, 300


def match_beats(true_s: np.ndarray, detected_s: np.ndarray) -> np.ndarray:
    """For each true beat, the index of its detected beat, or -1. Closest pairs match first.

    >>> match_beats(np.array([1.0, 1.2, 3.0]), np.array([1.12, 2.0])).tolist()
    [-1, 0, -1]
    """
    after, paired, taken = np.searchsorted(detected_s, true_s), np.full(len(true_s), -1), set()
    near = (
        (i, j)
        for i, following in enumerate(after.tolist())
        for j in (following - 1, following)
        if 0 <= j < len(detected_s)
    )
    for apart_s, i, j in sorted((abs(true_s[i] - detected_s[j]), i, j) for i, j in near):
        if apart_s <= _WINDOW_S and paired[i] < 0 and j not in taken:
            paired[i] = j
            taken.add(j)
    return paired


def ec57_counts(
    times_s: np.ndarray, symbols: np.ndarray, beats_s: np.ndarray, beats: np.ndarray
) -> Counts:
    """Count (true, predicted) classes, from a record's annotations and its detected beats."""
    flutter, is_beat = times_s[np.isin(symbols, ["[", "]"])], np.isin(symbols, list(_CLASSES))
    paired = match_beats(times_s[is_beat], beats_s)
    names = [*(_CLASSES.get(symbol, "Q") for symbol in beats), ""]
    rows = [
        (t, _CLASSES[s], names[j])
        for t, s, j in zip(times_s[is_beat], symbols[is_beat], paired, strict=True)
    ]
    rows += [(beats_s[j], "", names[j]) for j in np.setdiff1d(np.arange(len(beats_s)), paired)]
    return Counter(
        (true, predicted)
        for time_s, true, predicted in rows
        if time_s >= _LEARNING_S and not np.searchsorted(flutter, time_s) % 2
    )


def ec57_scores(counts: Counts) -> Scores:
    """Sensitivity, precision and F1 for beat detection (`QRS`), and for the classes S and V."""
    scores = {}
    for name, classes, excused in (("QRS", {*"NSVFQ"}, ""), ("S", {"S"}, "Q"), ("V", {"V"}, "FQ")):
        true = sum(n for (a, _), n in counts.items() if a in classes)
        predicted = sum(n for (a, b), n in counts.items() if b in classes and a not in {*excused})
        hits = sum(n for pair, n in counts.items() if {*pair} <= classes)
        scores[name] = {
            "n": true,
            "sensitivity": hits / true if true else None,
            "precision": hits / predicted if predicted else None,
            "f1": 2 * hits / (true + predicted) if true else None,
        }
    return scores
