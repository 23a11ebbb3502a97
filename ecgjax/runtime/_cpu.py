"""How many CPU devices a training gets, and how their programs are compiled."""

import functools
import os
from contextlib import suppress
from typing import Any

import flax.linen as nn
import jax
import joblib
import numpy as np

from ecgjax.config._training_keys import Train

_LEAST_SHARE = 16  # examples on a device; with fewer, its products are too thin

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Without its barriers, `jax.checkpoint` is undone and saves no memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# For a program of many small loops, these take half the memory to compile. Long loops are slower.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def compiler_options(platform: str, small_loops: bool = False) -> dict[str, Any]:
    """For `jax.jit`. What the user has set in `XLA_FLAGS` stands."""
    if platform != "cpu":
        return {}
    flags, groups = os.environ.get("XLA_FLAGS", ""), (_OPTIONS, _OLDER_EMITTERS)[: 1 + small_loops]
    known = (pair for own in groups if _compiles(tuple(own.items())) for pair in own.items())
    return {name: value for name, value in known if name not in flags}


@functools.cache
def _compiles(options: tuple[tuple[str, Any], ...]) -> bool:
    """XLA's options come and go from release to release."""
    here = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    barrier = jax.jit(jax.lax.optimization_barrier, compiler_options=dict(options))
    with suppress(jax.errors.JaxRuntimeError):
        barrier.lower(jax.ShapeDtypeStruct((), np.float32, sharding=here)).compile()
        return True
    return False


def ask_for_devices(devices: int) -> None:
    """For a job of one process, before JAX starts. Accelerators are not affected."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if devices > 1 and not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with suppress(RuntimeError):  # JAX has started
            jax.config.update("jax_num_cpu_devices", devices)


def devices_for(model: nn.Module, settings: Train) -> int:
    """One, whose operations use all cores. A long scan uses only one, so each core gets a share."""
    if not getattr(model, "STEPS_THROUGH_SAMPLES", False):
        return 1
    examples = settings.batch_size // settings.accumulate
    most = max(min(joblib.cpu_count(), examples // _LEAST_SHARE), 1)
    return max(count for count in range(1, most + 1) if examples % count == 0)
