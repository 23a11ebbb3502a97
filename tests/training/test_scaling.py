"""What the compiler makes of the full-size step. Nothing here is executed or timed."""

import json
import os
import subprocess
import sys

import jax
import pytest
from helpers import ROOT

from ecgjax.config._recipes import load_recipe
from ecgjax.runs._run import build_model
from ecgjax.runtime._mesh import placement
from ecgjax.training._program import jit_step, knobs_of, program_of

EVERYTHING = [
    *("train.precision=bfloat16", "train.remat=true", "train.accumulate=2"),
    *("train.ema_decay=0.99", "optimizer.clip_norm=1"),
]
# `direct` is what accelerators use, and `spectral` what CPUs use for this model.
VARIANTS = [["model.conv=direct"], ["model.conv=direct", *EVERYTHING], ["model.conv=spectral"]]


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_step_lowers_for_accelerators(settings):
    config, card = load_recipe("cpsc2018_dse_resnet", settings)
    model = build_model(config, card)
    program, knobs = program_of(config, model), knobs_of(config, model)
    batch = {
        "signal": jax.ShapeDtypeStruct((16, 8192, 12), "float32"),
        "meta": jax.ShapeDtypeStruct((16, 2), "float32"),
        "label": jax.ShapeDtypeStruct((16,), "int32"),
    }
    export = jax.export.export(jit_step(program, placement()).jitted, platforms=("tpu", "cuda"))
    exported = export(jax.eval_shape(program.init, knobs), batch, knobs)
    assert (exported.platforms, exported.nr_devices) == (("tpu", "cuda"), 2)
    convolutions = [line for line in exported.mlir_module().splitlines() if ".convolution" in line]
    assert bool(convolutions) == (model.conv == "direct")
    wanted = "xbf16>" if config.train.precision == "bfloat16" else "xf32>"
    assert all(line.count(wanted) == 3 for line in convolutions)


@pytest.mark.parametrize(("settings", "blocks"), list(zip(VARIANTS, (10, 3, 3), strict=True)))
def test_eight_devices_share_the_work_and_gather_nothing(settings, blocks):
    widths = f"model.widths={[12 << (block // 2) for block in range(blocks)]}"
    command = [sys.executable, ROOT / "benchmarks/sharding.py", *settings, widths]
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "8",
        "XLA_FLAGS": os.environ["XLA_FLAGS"].replace("level=1", "level=0"),
    }
    one, eight = map(json.loads, subprocess.check_output(command, env=env).splitlines())
    assert (one["devices"], eight["devices"]) == (1, 8)
    # Two for each batch norm, and one for the whole gradient.
    assert eight["collectives"] == {"all-reduce": 2 * (2 * blocks + 1) + 1}
    assert eight["gflops"] <= 1.1 / 8 * one["gflops"]
    assert eight["scratch_mb"] < one["scratch_mb"] / 3
