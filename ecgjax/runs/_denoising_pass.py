"""A denoising network on signals of any length, for validation and everything after training."""

import functools
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import PartitionSpec as P

from ecgjax.models._variables import Variables
from ecgjax.nn._platform import tracing_for
from ecgjax.runtime._mesh import AXIS, Placement, on_each, placement, round_up
from ecgjax.signal._slices import slice_starts

_SAMPLES_PER_DEVICE = 2**16


@functools.lru_cache(maxsize=8)
def _compile(model: nn.Module, on: Placement) -> Any:
    apply = tracing_for(on.platform, "highest")(model.apply)
    return jax.jit(on_each(apply, on.by_batch.mesh, (P(), P(AXIS)), P(AXIS)))


class Restorer:
    """It runs on this host's devices, and never waits for another host."""

    def __init__(self, model: nn.Module, variables: Variables, slice_length: int) -> None:
        self._on = placement(jax.local_devices())
        self._apply = _compile(model, self._on)
        self._variables, self._length = jax.device_put(variables, self._on.replicated), slice_length
        self._largest = max(_SAMPLES_PER_DEVICE // slice_length, 1) * jax.local_device_count()

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """(signal, time), in mV. Slices overlap by half, and each counts most in its middle."""
        count, time = signals.shape
        padded = np.pad(signals, ((0, 0), (0, max(self._length - time, 0))), "symmetric")
        spans = [slice(s, s + self._length) for s in slice_starts(time, self._length, "cover")]
        slices = np.concatenate([padded[:, span] for span in spans], dtype=np.float32)
        results = self._run(slices - slices.mean(axis=1, keepdims=True))

        taper = np.hanning(self._length + 2)[1:-1]
        total, weight = np.zeros(padded.shape), np.zeros(padded.shape[1])
        for span, result in zip(spans, results.reshape(-1, count, self._length), strict=True):
            total[:, span] += result * taper
            weight[span] += taper
        return (total / weight)[:, :time].astype(np.float32)

    def _run(self, slices: np.ndarray) -> np.ndarray:
        """In batches of few shapes, since each shape is compiled."""
        enough = round_up(1 << (len(slices) - 1).bit_length(), jax.local_device_count())
        size = min(self._largest, enough)
        padded = np.pad(slices, ((0, -len(slices) % size), (0, 0)))
        results = [
            np.asarray(self._apply(self._variables, jax.device_put(batch, self._on.by_batch)))
            for batch in padded.reshape(-1, size, self._length, 1)
        ]
        return np.concatenate(results)[: len(slices), :, 0]
