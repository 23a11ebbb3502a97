"""Settings for the tests and the docstring examples alike."""

import gc
import os
from importlib.metadata import version

import pytest

gc.set_threshold(100_000)  # as the commands do, since tracing makes many short-lived objects

# Through the environment, so that commands started by tests have the same devices.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Most of the tests' time is compiling.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.name in ("ecgjax._api.train", "ecgjax.training._step.make_step"):  # doctests
            item.add_marker(pytest.mark.slow)
