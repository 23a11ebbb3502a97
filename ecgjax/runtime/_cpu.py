"""The number of CPU devices for a training, and XLA's compiler options for them."""

import functools
import os
from contextlib import suppress
from typing import Any

import flax.linen as nn
import jax
import joblib
import numpy as np

from ecgjax.config._training_keys import Train

_MIN_EXAMPLES_PER_DEVICE = 16  # with fewer, the matmuls are too thin

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Without its barriers, `jax.checkpoint` is undone and saves no memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# For a program of many small loops, these take half the memory to compile. Long loops are slower.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def compiler_options(platform: str, small_loops: bool = False) -> dict[str, Any]:
    """The `compiler_options` of `jax.jit`. Options that the user set in `XLA_FLAGS` win."""
    if platform != "cpu":
        return {}
    flags, groups = os.environ.get("XLA_FLAGS", ""), (_OPTIONS, _OLDER_EMITTERS)[: 1 + small_loops]
    known = (pair for group in groups if _compiles(tuple(group.items())) for pair in group.items())
    return {name: value for name, value in known if name not in flags}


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
    examples = settings.batch_size // settings.accumulate
    limit = max(min(joblib.cpu_count(), examples // _MIN_EXAMPLES_PER_DEVICE), 1)
    return max(count for count in range(1, limit + 1) if examples % count == 0)
