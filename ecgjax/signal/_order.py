"""Quantiles and moving extremes of short signals, where NumPy's and SciPy's overheads dominate."""

from typing import Any

import numpy as np


def median(values: np.ndarray) -> Any:
    """`np.median` along the first axis, for values without NaN.

    >>> median(np.array([[1, 9], [4, 5], [2, 7], [8, 0]])).tolist()
    [3.0, 6.0]
    """
    ordered, count = np.sort(values, axis=0), len(values)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def quantile(values: np.ndarray, share: float) -> Any:
    """`np.quantile` along the first axis, for values without NaN.

    >>> quantile(np.array([[1, 9], [4, 5], [2, 7]]), 0.25).tolist()
    [1.5, 6.0]
    """
    ordered, (below, rest) = np.sort(values, axis=0), divmod(share * (len(values) - 1), 1)
    return ordered[int(below)] + rest * (ordered[int(below) + bool(rest)] - ordered[int(below)])


def moving_max(values: np.ndarray, span: int) -> np.ndarray:
    """`scipy.ndimage.maximum_filter1d` along the last axis, by doubling the window.

    >>> moving_max(np.array([5, 0, 0, 0, 1, 0]), 3).tolist()
    [5, 5, 0, 1, 1, 1]
    """
    time, before = values.shape[-1], span // 2
    padded = np.empty((*values.shape[:-1], time + span - 1), values.dtype)
    padded[..., :before], padded[..., before + time :] = values[..., :1], values[..., -1:]
    padded[..., before : before + time] = values
    flat, width = padded.reshape(-1), 1  # no window that is kept reaches into the next row
    while step := min(width, span - width):
        flat, width = np.maximum(flat[:-step], flat[step:]), width + step
    padded.reshape(-1)[: len(flat)] = flat
    return padded[..., :time]


def moving_swing(values: np.ndarray, span: int) -> np.ndarray:
    """The peak-to-peak amplitude in a moving window along the last axis."""
    return moving_max(values, span) + moving_max(-values, span)
