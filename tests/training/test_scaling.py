"""What the compiler makes of the full-size step. Nothing here is executed or timed."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from formats import ecg
from helpers import ROOT

from ecgjax.config._recipes import load_recipe
from ecgjax.runs import _forward
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import Run, build_model
from ecgjax.runtime._mesh import placement
from ecgjax.tasks._task import task_of
from ecgjax.training._program import jit_step, knobs_of, program_of

pytestmark = pytest.mark.slow
EVERYTHING = [
    *("train.precision=bfloat16", "train.remat=true", "train.accumulate=2"),
    *("train.ema_decay=0.99", "optimizer.clip_norm=1", "train.matmul_precision=highest"),
]
# `direct` is what accelerators use, and `spectral` what CPUs use for this model.
VARIANTS = [["model.conv=direct"], ["model.conv=direct", *EVERYTHING], ["model.conv=spectral"]]


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_step_lowers_for_accelerators(settings):
    config, card = load_recipe("cpsc2018_dse_resnet", settings)
    model = build_model(config, card)
    program, knobs = program_of(config, model, task_of(config, card)), knobs_of(config, model)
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
    assert all(("HIGHEST" in line) == (EVERYTHING[0] in settings) for line in convolutions)
    wanted = "xbf16>" if config.train.precision == "bfloat16" else "xf32>"
    assert all(line.count(wanted) == 3 for line in convolutions)


def accounts(blocks, *arguments):
    widths = f"model.widths={[12 << (block // 2) for block in range(blocks)]}"
    command = [sys.executable, ROOT / "benchmarks/sharding.py", *arguments, widths]
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "8",
        "XLA_FLAGS": os.environ["XLA_FLAGS"].replace("level=1", "level=0"),
    }
    lines = list(map(json.loads, subprocess.check_output(command, env=env).splitlines()))
    for one, eight in zip(lines[::2], lines[1::2], strict=True):
        assert (one["devices"], eight["devices"]) == (1, 8)
        assert eight["gflops"] <= 1.1 / 8 * one["gflops"]
        assert eight["scratch_mb"] < one["scratch_mb"] / 3
    return [line["collectives"] for line in lines[1::2]]


@pytest.mark.parametrize(("settings", "blocks"), list(zip(VARIANTS, (10, 3, 3), strict=True)))
def test_eight_devices_share_the_step_and_gather_nothing(settings, blocks):
    # Two for each batch norm, and one for the whole gradient.
    assert accounts(blocks, *settings) == [{"all-reduce": 2 * (2 * blocks + 1) + 1}]


def test_eight_devices_share_validation_and_an_ensemble_and_exchange_nothing():
    assert accounts(3, "validation", "ensemble", "model.conv=direct") == [{}, {}]


def test_members_that_do_not_fit_one_device_are_shared_out_and_multiply_in_float32(
    runs, monkeypatch
):
    run = Run.open(runs[0])
    settings, weights = run.config.preprocess, [Run.open(r).best_variables() for r in runs[:2]]
    stacked, signal = stack([*weights, weights[0]]), np.float32(ecg(seconds=2))
    records = [(signal * size, np.zeros(2, np.float32)) for size in (1, 2, 3)]
    expected = list(Forward(run.model, run.task, "map")(stacked, records, 3))
    for limit, share in ((10**12, 3), (1, 2)):
        monkeypatch.setattr(_forward, "device_bytes", lambda _, limit=limit: limit)
        forward = Forward(run.model, run.task, "vmap")
        np.testing.assert_allclose(list(forward(stacked, records, 3)), expected, atol=1e-5)
        _, _, placed, mesh, _ = forward._place(stacked)
        assert len(jax.tree.leaves(placed)[0].addressable_shards[0].data) == share

    inputs = np.zeros((2, settings.slice_length, 12), np.float32), np.zeros((2, 2), np.float32)
    text = _forward.jit_members(forward._pass, mesh, "vmap").jitted.lower(placed, *inputs).as_text()
    products = [
        line for line in text.splitlines() if re.search(r"\.(dot_general|convolution)", line)
    ]
    assert products
    assert all("HIGHEST" in line for line in products)
