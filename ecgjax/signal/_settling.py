"""Removes the offset of an amplifier that is still settling when a record starts."""

import numpy as np
from jaxtyping import Float32

from ecgjax.signal._filters import fill_gaps

_BLOCK_S, _SEARCHED_S, _MIN_LEFT_S = 0.5, 60, 2.5
_MIN_OFFSET_MV, _MIN_OFFSET_SWINGS = 4.0, 2.0  # the latter in heights of the lead's beats
_STIFFNESS = 0.02  # of the spline through the blocks' medians
_STEEP_MV_S = 1.0  # a baseline that moves faster cannot be told from the waves


def settled(
    signal: Float32[np.ndarray, "time lead"], fs: float
) -> tuple[Float32[np.ndarray, "left lead"], np.ndarray]:
    """The signal without its steep start or the slow rest of it, and a mask of the leads affected.

    A lead settles if it starts farther from its final level than it ever is again.
    """
    block, unaffected = max(round(_BLOCK_S * fs), 1), np.zeros(signal.shape[1], bool)
    count = min(len(signal), round(_SEARCHED_S * fs)) // block
    if count * _BLOCK_S < _MIN_LEFT_S + 1:
        return signal, unaffected
    blocks = fill_gaps(signal[: count * block]).reshape(count, block, -1)
    if not (np.abs(blocks[0].mean(axis=0) - blocks[-1].mean(axis=0)) > _MIN_OFFSET_MV / 2).any():
        return signal, unaffected
    levels, late = np.median(blocks, axis=1), count * 2 // 3
    offsets = np.abs(levels - np.median(levels[late:], axis=0))
    swings = np.quantile(np.ptp(blocks[late:], axis=1), 0.75, axis=0)
    least = np.maximum(_MIN_OFFSET_SWINGS * swings, 4 * offsets[late:].max(axis=0))
    leads = (offsets[0] > least.clip(_MIN_OFFSET_MV)) & (offsets[0] > 0.8 * offsets.max(axis=0))
    leads &= swings > 0  # a lead that ends on its rail has come off
    if not leads.any():
        return signal, unaffected
    slopes = np.abs(np.diff(levels[: late + 1, leads], axis=0)) / _BLOCK_S
    is_steep = (slopes > np.maximum(_STEEP_MV_S, 2 * swings[leads])).any(axis=1)
    skipped = int(np.flatnonzero(is_steep).max(initial=-1)) + 1
    if (count - skipped) * _BLOCK_S < _MIN_LEFT_S:
        return signal, unaffected
    rest, last = signal[skipped * block :].copy(), count - skipped - 1
    places = (np.arange(len(rest)) / block - 0.5).clip(max=last)  # from the first block's middle
    rest[:, leads] -= _spline(levels[skipped:, leads], _STIFFNESS * (fs / block) ** 3, places)
    return rest, leads


def _spline(values: np.ndarray, stiffness: float, places: np.ndarray) -> np.ndarray:
    """SciPy's `make_smoothing_spline` through (knot, lead) `values` at 0, 1, 2 and so on.

    This is Reinsch's form, which saves each worker the slow import.
    """
    count = len(values)
    bends = np.diff(np.eye(count), 2, axis=0)
    overlaps = sum(np.eye(count - 2, k=k) * x for k, x in ((-1, 1 / 6), (0, 2 / 3), (1, 1 / 6)))
    curvatures = np.linalg.solve(overlaps + stiffness * bends @ bends.T, bends @ values)
    fitted, curvatures = values - stiffness * bends.T @ curvatures, np.pad(curvatures, [(1,), (0,)])
    knots = places.astype(int).clip(0, count - 2)
    beyond = (places - knots)[:, None]
    before, after = (
        share * fitted[at] + (share**3 - share) / 6 * curvatures[at]
        for share, at in ((1 - beyond, knots), (beyond, knots + 1))
    )
    return before + after
