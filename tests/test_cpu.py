"""What a command does to its own process, and that nothing else does."""

import os
import subprocess
import sys

import joblib
import pytest

from ecgjax.config._schema import Train
from ecgjax.models import create
from ecgjax.training._cpu import devices_for

AFTER_TUNING = """
import jax
from ecgjax.training._cpu import tune_lone_process
tune_lone_process(3)
print(jax.device_count())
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


@pytest.mark.parametrize(("given", "devices"), [({}, 3), ({"JAX_NUM_CPU_DEVICES": "1"}, 1)])
def test_the_users_own_number_of_devices_stands(given, devices):
    env = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    found = subprocess.check_output([sys.executable, "-c", AFTER_TUNING], env=env | given)
    assert int(found) == devices
