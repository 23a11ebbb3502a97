"""Cutting a stream into blocks that do not depend on how its samples arrive."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError

_MAX_MV = 1e6

# All that a stream remembers. The platform stores it, so keys and meanings are a stored format.
State = dict[str, np.ndarray]


class Block(NamedTuple):
    signal: np.ndarray  # (time, lead): the block with its margins, as far as the stream has them
    offset: int  # the index of signal[0] in the stream
    core: slice  # the rows of `signal` that are the block without its margins


class Blocks:
    """Buffers a stream into blocks of `step` samples plus margins, and holds no more than that."""

    def __init__(self, leads: int, step: int, before: int, after: int) -> None:
        self._step, self._before, self._after = step, before, after
        self._held, self._offset, self._next = np.zeros((0, leads), np.float32), 0, 0
        self._finished = False

    @property
    def received(self) -> int:
        return self._offset + len(self._held)

    def feed(self, samples: ArrayLike) -> Iterator[Block]:
        self._held = np.concatenate([self._held, self._checked(samples)])
        return self._blocks(self.received - self._step - self._after + 1)

    def finish(self) -> Iterator[Block]:
        self._finished = True
        return self._blocks(self.received)

    def state(self) -> State:
        return {"held": self._held, "place": np.array([self._offset, self._next])}

    def restore(self, state: State) -> None:
        self._held, (self._offset, self._next) = state["held"], state["place"].tolist()

    def _blocks(self, below: int) -> Iterator[Block]:
        while self._next < below:
            start = self._next - self._offset
            signal = self._held[: start + self._step + self._after]
            block = Block(signal, self._offset, slice(start, min(start + self._step, len(signal))))
            self._next += self._step
            spent = min(max(self._next - self._before - self._offset, 0), len(self._held))
            self._held, self._offset = self._held[spent:], self._offset + spent
            yield block

    def _checked(self, samples: ArrayLike) -> np.ndarray:
        if self._finished:
            raise EcgjaxError("this stream is finished; start a new one")
        chunk, leads = np.asarray(samples, np.float32), self._held.shape[1]
        if chunk.ndim == 1 and (leads == 1 or not chunk.size):
            chunk = chunk.reshape(-1, leads)
        if chunk.shape[1:] != (leads,):
            raise EcgjaxError(f"a chunk has shape {chunk.shape}; give (time, {leads})")
        if np.abs(chunk).max(where=np.isfinite(chunk), initial=0) > _MAX_MV:
            raise EcgjaxError(f"the signal exceeds {_MAX_MV:g} mV; correct the gain or units")
        return chunk


def checked_fs(fs: float) -> float:
    if not 50 <= fs <= 100_000:
        raise EcgjaxError(f"{fs:g} Hz is not a sampling rate that shows beats; use 50 to 100,000")
    return float(fs)
