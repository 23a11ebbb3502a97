"""What the processes of one job tell each other. With one process, all of it is a plain call.

Every host must make the same calls in the same order, from its main thread. Values are what
MessagePack holds: numbers, text, None, lists, dicts and NumPy arrays.
"""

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
    """Whether this is the host that writes."""
    return jax.process_index() == 0


def gather(value: T) -> list[T]:
    """Every host's value, on every host."""
    if jax.process_count() == 1:
        return [value]
    packed = msgpack_serialize([value])
    sizes = multihost_utils.process_allgather(np.int32(len(packed)))
    rows = multihost_utils.process_allgather(_as_words(packed, sizes.max()))
    return [_unpack(row, size) for row, size in zip(rows, sizes, strict=True)]


@contextmanager
def together() -> Iterator[None]:
    """A block that every host leaves, or else fails with the same error."""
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
    for index, found in enumerate(gather(fault)):
        if isinstance(found, int):
            raise Interrupted(found)
        if found:
            raise EcgjaxError(f"{found} (in process {index})" if index else found)


def on_first(work: Callable[[], Any]) -> Any:
    """Call `work` on the first host, and give every host its result or its error."""
    with together():
        value = work() if is_first() else None
    if jax.process_count() == 1:
        return value
    packed = msgpack_serialize([value])
    size = gather(len(packed))[0]
    return _unpack(multihost_utils.broadcast_one_to_all(_as_words(packed, size)), size)


def share_out(names: Sequence[T], compute: Callable[[Sequence[T]], np.ndarray]) -> np.ndarray:
    """`compute(names)`, (member, name, ...), with each name computed by exactly one host."""
    hosts = jax.process_count()
    with together():
        mine = names[jax.process_index() :: hosts]
        result = compute(mine) if mine else None
    shares = [share for share in gather(result) if share is not None]
    whole = np.empty((len(shares[0]), len(names), *shares[0].shape[2:]), shares[0].dtype)
    for index, share in enumerate(shares):
        whole[:, index::hosts] = share
    return whole


def require_same(facts: dict[str, Any]) -> None:
    """Hosts that disagree would hang, or quietly mix two experiments."""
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
    """Padded to a power of two, as each new size is compiled."""
    return np.frombuffer(packed.ljust(1 << max(int(size).bit_length(), 12), b"\0"), np.uint32)


def _unpack(words: np.ndarray, size: int) -> Any:
    return msgpack_restore(words.tobytes()[:size])[0]


def processes_here() -> int:
    """How many of the job's processes share this one's machine."""
    return gather(socket.gethostname()).count(socket.gethostname())
