"""Flax Linen layers for ECG networks, on ordinary `(batch, time, channel)` arrays.

The built-in models use the same layers. These add only a transpose on the way in and out.
"""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.nn._attention import TransformerBlock
    from ecgjax.nn._layers import (
        GRU,
        LSTM,
        Conv,
        DetachedSE,
        ResidualBlock,
        Shrinkage,
        SqueezeExcite,
        StateSpace,
    )
    from ecgjax.nn._shrinkage import soft_threshold

__all__ = [
    "GRU",
    "LSTM",
    "Conv",
    "DetachedSE",
    "ResidualBlock",
    "Shrinkage",
    "SqueezeExcite",
    "StateSpace",
    "TransformerBlock",
    "soft_threshold",
]

__getattr__, __dir__ = lazy_names(__name__)
