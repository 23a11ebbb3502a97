"""Cutting records of any length into slices of one length."""

from typing import Literal

import numpy as np
from jaxtyping import Float


def slice_starts(
    samples: int, length: int, rule: Literal["paper", "cover", "first", "block"]
) -> list[int]:
    """Where each slice of a record begins.

    "paper" is DSE-ResNet's rule: one slice below one and a half lengths, else floor(2 samples /
    length) at a hop of half a length. "cover" spreads slices from the first sample to the last,
    overlapping by at least half, so that nothing is cut and only short records are padded.
    "first" and "block" make one example of a record.

    >>> slice_starts(13000, 8192, "paper"), slice_starts(1000, 768, "cover")
    ([0, 4096, 8192], [0, 232])
    """
    if rule in ("first", "block"):
        return [0]
    if rule == "paper":
        count = 1 if samples < 1.5 * length else 2 * samples // length
        return [index * length // 2 for index in range(count)]
    spare = max(samples - length, 0)
    hops = -(-2 * spare // length)
    return [index * spare // max(hops, 1) for index in range(hops + 1)]


def cut_slices(
    signal: Float[np.ndarray, "time lead"], length: int
) -> Float[np.ndarray, "slice length lead"]:
    """Slices that cover the whole signal and overlap by at least half. A short one is padded.

    Examples:
        >>> cut_slices(np.zeros((1000, 12)), 500).shape
        (3, 500, 12)
    """
    padded = np.pad(signal, ((0, max(length - len(signal), 0)), (0, 0)))
    return np.stack([padded[i : i + length] for i in slice_starts(len(padded), length, "cover")])


def block_hop(samples: int, length: int, slices: int) -> int:
    """The hop between the slices of a block, by Li Jiahao's equation 4.1.

    >>> block_hop(5000, 2048, 12), block_hop(30_000, 2048, 12), block_hop(1000, 2048, 12)
    (269, 2048, 0)
    """
    overlap = (slices * length - samples) // (slices - 1)
    return length - min(max(overlap, 0), length)


def cut(
    signal: Float[np.ndarray, "time lead"], start: int, length: int
) -> tuple[Float[np.ndarray, "kept lead"], int]:
    """The samples of a slice that lie inside the record, and the padding before them."""
    before = max(-start, 0)
    return signal[start + before : start + length], before
