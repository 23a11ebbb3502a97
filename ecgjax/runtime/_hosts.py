"""Collectives between the hosts of a job. With one process, each is a plain call.

Every host must make the same calls in the same order, from its main thread. Values are what
MessagePack holds: numbers, text, None, lists, dicts and NumPy arrays.
"""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from flax.serialization import msgpack_restore, msgpack_serialize
from jax.experimental import multihost_utils

from ecgjax._errors import EcgjaxError, Interrupted, describe
from ecgjax._files import printable

T = TypeVar("T")


def is_first() -> bool:
    """Whether this is process 0, the host that writes files."""
    return jax.process_index() == 0


def gather(value: T) -> list[T]:
    """All-gather: every host's value, on every host."""
    if jax.process_count() == 1:
        return [value]
    packed = msgpack_serialize([value])
    sizes = multihost_utils.process_allgather(np.int32(len(packed)))
    rows = multihost_utils.process_allgather(_as_words(packed, sizes.max()))
    return [_unpack(row, size) for row, size in zip(rows, sizes, strict=True)]


@contextmanager
def together() -> Iterator[None]:
    """A block whose error or interruption on any host is raised on all hosts."""
    if jax.process_count() == 1:
        yield
        return
    fault: str | int | None = None
    try:
        yield
    except Interrupted as stop:
        fault = stop.signal
    except (EcgjaxError, OSError) as error:
        fault = printable(describe(error))
    for index, failure in enumerate(gather(fault)):
        if isinstance(failure, int):
            raise Interrupted(failure)
        if failure:
            raise EcgjaxError(f"{failure} (in process {index})" if index else failure)


def on_first(work: Callable[[], Any]) -> Any:
    """Call `work` on the first host, and give every host its result or its error."""
    with together():
        value = work() if is_first() else None
    if jax.process_count() == 1:
        return value
    packed = msgpack_serialize([value])
    size = gather(len(packed))[0]
    return _unpack(multihost_utils.broadcast_one_to_all(_as_words(packed, size)), size)


def map_over_hosts(names: Sequence[T], compute: Callable[[Sequence[T]], np.ndarray]) -> np.ndarray:
    """Shard `names` over the hosts, `compute` each shard, and gather to (member, name, ...)."""
    hosts = jax.process_count()
    with together():
        local_names = names[jax.process_index() :: hosts]
        result = compute(local_names) if local_names else None
    shards = [shard for shard in gather(result) if shard is not None]
    whole = np.empty((len(shards[0]), len(names), *shards[0].shape[2:]), shards[0].dtype)
    for index, shard in enumerate(shards):
        whole[:, index::hosts] = shard
    return whole


def require_same(facts: dict[str, Any]) -> None:
    """Check that all hosts have the same `facts`, or they would hang or mix two experiments."""
    first, *others = gather({name: printable(str(value)) for name, value in facts.items()})
    for index, other in enumerate(others, 1):
        for name, value in first.items():
            if other.get(name) != value:
                raise EcgjaxError(
                    f"process {index} differs from process 0 in {name} ({other.get(name)}, not "
                    f"{value}); give all the same command and data, or keep them apart with "
                    "--num-processes 1"
                )


def _as_words(packed: bytes, size: int) -> np.ndarray:
    """Bytes as uint32, padded to a power of two, since each new size needs a compilation."""
    return np.frombuffer(packed.ljust(1 << max(int(size).bit_length(), 12), b"\0"), np.uint32)


def _unpack(words: np.ndarray, size: int) -> Any:
    return msgpack_restore(words.tobytes()[:size])[0]


def processes_here() -> int:
    """How many of the job's processes share this one's machine."""
    return gather(socket.gethostname()).count(socket.gethostname())


def processes_on_these_cores() -> int:
    """How many share this one's CPU cores. Slurm and MPI may bind each to cores of its own."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    place = f"{socket.gethostname()} {cores}"
    return gather(place).count(place)
