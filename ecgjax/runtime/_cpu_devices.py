"""How many CPU devices a training gets."""

import os
from contextlib import suppress

import flax.linen as nn
import jax
import joblib

from ecgjax.config._training_keys import Train

_LEAST_SHARE = 16  # examples on a device; with fewer, its products are too thin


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
