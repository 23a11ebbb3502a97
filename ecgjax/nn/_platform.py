"""The platform that a layer is being traced for, which selects its implementation."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import jax

T = TypeVar("T")

EXPORT = "export"  # any runtime: no workarounds for XLA's slow paths on a CPU

_TARGET = jax.make_user_context()  # part of the key of every trace that JAX caches
_CHANNELS_LAST = jax.make_user_context(False)


@contextmanager
def tracing_for(platform: str | None, precision: str | None = None) -> Iterator[None]:
    """Set the platform and float32 matmul `precision`. Enter it inside the traced function."""
    with _TARGET(platform), jax.default_matmul_precision(precision) if precision else nullcontext():
        yield


def for_this_platform(function: Callable[..., T]) -> Callable[..., T]:
    """`function` for a derivative's rule, which a user's `jit` traces after the layer has ended."""
    return tracing_for(_TARGET.value)(function)


def channels_last(is_wanted: bool) -> AbstractContextManager[None]:
    """Trace a CPU's forward pass with YNNPACK's convolutions, whose gradients are slow."""
    return _CHANNELS_LAST(is_wanted)


def is_channels_last() -> bool:
    return bool(_CHANNELS_LAST.value)


def is_for(platform: str) -> bool:
    """Whether the current trace is for `platform`."""
    return _TARGET.value == platform


def is_exporting() -> bool:
    return is_for(EXPORT)


def cpu_barrier(x: T) -> T:
    """An optimisation barrier on CPUs: `x` is materialised once, not fused into each use."""
    return jax.lax.optimization_barrier(x) if is_for("cpu") else x


def by_platform(
    cpu: Callable[..., Any],
    other: Callable[..., Any],
    *arrays: Any,
    tpu: Callable[..., Any] | None = None,
) -> Any:
    """Call the platform's implementation. In a user's `jit` all are traced, and XLA keeps one."""
    forms = {"cpu": cpu, **({"tpu": tpu} if tpu else {})}
    if not (target := _TARGET.value):
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            each = {name: tracing_for(name)(form) for name, form in forms.items()}
            return jax.lax.platform_dependent(*arrays, default=tracing_for("other")(other), **each)
        target = next(iter(jax.numpy.asarray(arrays[0]).devices())).platform
    return forms.get(target, other)(*arrays)
