"""What a command does to its own process, and that nothing else does."""

import os
import subprocess
import sys

import joblib
import pytest

from ecgjax.config._training_keys import Train
from ecgjax.models import create
from ecgjax.runtime import _cpu
from ecgjax.runtime._cpu import devices_for

AFTER_TUNING = """
import jax
from ecgjax.runtime._cpu import ask_for_devices
from ecgjax.runtime._heap import start_steps_inline
start_steps_inline()
ask_for_devices(3)
print(jax.device_count(), jax.config.values["jax_cpu_enable_async_dispatch"])
"""


@pytest.mark.parametrize(
    ("name", "cores", "batch_size", "accumulate", "devices"),
    [
        ("lstm_denoiser", 2, 32, 1, 2),
        ("lstm_denoiser", 64, 32, 1, 2),
        ("lstm_denoiser", 6, 128, 1, 4),
        ("lstm_denoiser", 8, 128, 4, 2),
        ("lstm_denoiser", 8, 37, 1, 1),
        ("lstm_denoiser", 8, 3, 1, 1),
        ("drsl", 8, 128, 1, 1),
    ],
)
def test_long_scans_get_devices_that_divide_the_batch(
    monkeypatch, name, cores, batch_size, accumulate, devices
):
    monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
    settings = Train(batch_size=batch_size, accumulate=accumulate)
    assert devices_for(create(name, 2), settings) == devices


USERS_OWN = {"JAX_NUM_CPU_DEVICES": "1", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "true"}


@pytest.mark.parametrize(("given", "expected"), [({}, "3 False"), (USERS_OWN, "1 True")])
def test_the_users_own_settings_stand(given, expected):
    env = {name: value for name, value in os.environ.items() if name not in USERS_OWN}
    found = subprocess.check_output([sys.executable, "-c", AFTER_TUNING], env=env | given)
    assert found.decode().strip() == expected


def test_the_compiler_gets_only_options_that_it_knows_and_the_user_has_not_set(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=256")
    monkeypatch.setattr(_cpu, "_OLDER_EMITTERS", {"xla_gone_since": True})
    assert list(_cpu.compiler_options("cpu", small_loops=True)) == ["xla_disable_hlo_passes"]
    assert _cpu.compiler_options("tpu") == {}
