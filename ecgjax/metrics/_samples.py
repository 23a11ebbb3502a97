"""Scores of a class for each sample."""

import numpy as np

from ecgjax.metrics._classification import Scores


def sample_confusion(truth: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """With the true classes as rows. Samples whose truth is negative are masked."""
    count, answers = probabilities.shape[-1], probabilities.argmax(axis=-1)
    truth = np.broadcast_to(truth, answers.shape)
    pairs = truth[truth >= 0].astype(int) * count + answers[truth >= 0]
    return np.bincount(pairs, minlength=count**2).reshape(count, count)


def sample_scores(confusion: np.ndarray, names: list[str]) -> Scores:
    """The macro F1 is of the classes that occur, without the first, which is the background."""
    hits, true, called = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    per_class = {
        name: {
            "n": int(n),
            "precision": float(hit / m) if m else None,
            "sensitivity": float(hit / n) if n else None,
            "f1": float(2 * hit / (n + m)) if n else None,
        }
        for name, hit, n, m in zip(names, hits, true, called, strict=True)
    }
    scored = [row["f1"] or 0.0 for row in list(per_class.values())[1:] if row["n"]]
    return {
        "n": int(true.sum()),
        "accuracy": float(hits.sum() / max(true.sum(), 1)),
        "macro_f1": float(np.mean(scored or 0.0)),
        "per_class": per_class,
        "confusion": confusion.tolist(),
    }
