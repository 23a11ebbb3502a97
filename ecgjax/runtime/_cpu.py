"""The number of CPU devices for a training, and XLA's compiler options for them."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from ecgjax.config._training_keys import Train

_MIN_EXAMPLES_PER_DEVICE = 16  # with fewer, the matmuls are too thin

_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Without its barriers, `jax.checkpoint` is undone and saves no memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# For a program of many small loops, these take half the memory to compile. Long loops are slower.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# YNNPACK would take a reduction with all that leads up to it, and compute that again for each use.
_NO_FUSED_REDUCTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": ",".join(
        f"LIBRARY_FUSION_TYPE_INDIVIDUAL_{name}" for name in ("DOT", "CONVOLUTION")
    )
}

_FEW_FILES = 3
_is_hasty = ContextVar("is_hasty", default=False)


@contextmanager
def starting_quickly(files: int) -> Iterator[None]:
    """For so few files that compiling the shipped networks takes far longer than running them."""
    token = _is_hasty.set(files <= _FEW_FILES and jax.default_backend() == "cpu")
    try:
        yield
    finally:
        _is_hasty.reset(token)


def is_hasty() -> bool:
    return _is_hasty.get()


def unoptimised(platform: str, short_kernels: bool = False) -> dict[str, Any]:
    """Options that compile three to ten times as fast, for a program that runs half as fast."""
    return compiler_options(platform, True, short_kernels) | {"xla_backend_optimization_level": 0}


def compiler_options(
    platform: str, small_loops: bool = False, short_kernels: bool = False
) -> dict[str, Any]:
    """The `compiler_options` of `jax.jit`. Options that the user set in `XLA_FLAGS` win."""
    if platform != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    groups: list[Any] = [
        _OPTIONS,
        *[_OLDER_EMITTERS] * small_loops,
        *[_NO_FUSED_REDUCTIONS] * short_kernels,
    ]
    each = [tuple(group.items()) for group in groups]
    known = each if _compiles(sum(each, ())) else filter(_compiles, each)
    return {name: value for group in known for name, value in group if name not in flags}


@functools.cache
def _compiles(options: tuple[tuple[str, Any], ...]) -> bool:
    """Whether this release of XLA accepts `options`."""
    mesh = jax.sharding.Mesh(jax.local_devices(backend="cpu")[:1], ("cpu",))
    on_cpu = jax.NamedSharding(mesh, jax.P())
    barrier = jax.jit(jax.lax.optimization_barrier, compiler_options=dict(options))
    with suppress(jax.errors.JaxRuntimeError):
        barrier.lower(jax.ShapeDtypeStruct((), np.float32, sharding=on_cpu)).compile()
        return True
    return False


def ask_for_devices(devices: int) -> None:
    """Set the CPU device count of a one-process job, before JAX starts."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if devices > 1 and not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with suppress(RuntimeError):  # JAX has started
            jax.config.update("jax_num_cpu_devices", devices)


def devices_for(model: nn.Module, settings: Train) -> int:
    """The CPU device count: 1, using all cores, or one per core for a single-threaded scan."""
    if not getattr(model, "STEPS_THROUGH_SAMPLES", False):
        return 1
    import joblib  # which a short command does without

    examples = settings.batch_size // settings.accumulate
    limit = max(min(joblib.cpu_count(), examples // _MIN_EXAMPLES_PER_DEVICE), 1)
    return max(count for count in range(1, limit + 1) if examples % count == 0)
