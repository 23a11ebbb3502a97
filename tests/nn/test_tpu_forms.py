"""The forms that layers take for a TPU, run on the CPU."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import quick_jit

from ecgjax.config._recipes import load_recipe
from ecgjax.nn._platform import tracing_for
from ecgjax.nn.conv import _folded, _layers
from ecgjax.runs._run import build_model
from ecgjax.runtime._mesh import AXIS, on_each, placement
from ecgjax.tasks._task import task_of
from ecgjax.training._program import jit_init, knobs_of, program_of

MODELS = [
    {
        "name": "dse_resnet",
        "widths": [4, 6],
        "kernel_size": 8,
        "stem_size": [5, 4],
        "stem_stride": [2, 5],
    },
    {"name": "lcnn", "kernel_sizes": [8, 3, 3], "pools": [2, 2, 1], "hidden": 4},
    {"name": "resnet1d", "stem_width": 4, "widths": [6], "head_width": 0},
]


@pytest.fixture(autouse=True)
def _fold_everything(monkeypatch):
    monkeypatch.setattr(_folded, "_MIN_PASSES_SAVED", -np.inf)
    monkeypatch.setattr(_layers, "_MIN_TUNED_MACS", 0)


@pytest.mark.parametrize("seed", range(12))
def test_a_folded_convolution_is_the_definitions(seed):
    rng = np.random.default_rng(seed)
    time, taps, stride, groups = rng.integers([40, 1, 1, 1], [300, 40, 4, 3]).tolist()
    x, kernel = rng.normal(size=(time, 3 * groups, 2)), rng.normal(size=(taps, 3, 2 * groups))
    length = (time - taps) // stride + 1 if seed % 3 == 0 else -(-time // stride)
    total = max((length - 1) * stride + taps - time, 0)
    padded = np.pad(x, ((total // 2, total), (0, 0), (0, 0))).reshape(-1, groups, 3, 2)
    windows = padded[np.arange(length)[:, None] * stride + np.arange(taps)]
    expected = np.einsum("tkgcb,kcgd->tgdb", windows, kernel.reshape(taps, 3, groups, 2))
    folded = tracing_for("tpu")(lambda *both: _layers.conv(*both, stride, valid=seed % 3 == 0))
    np.testing.assert_allclose(
        quick_jit(folded)(x, kernel), expected.reshape(length, -1, 2), atol=1e-4
    )
    assert "window_strides=(1,)" in str(jax.make_jaxpr(folded)(x, kernel))


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model["name"])
def test_a_step_on_two_devices_gives_the_weights_of_the_plain_forms(model):
    settings = {"model": model, "preprocess.slice_length": 74, "optimizer.name": "sgd"}
    config, card = load_recipe("chapman_fast", settings)
    network, rng, on = build_model(config, card), np.random.default_rng(0), placement()
    program, knobs = program_of(config, network, task_of(config, card)), knobs_of(config, network)
    signal, meta = (rng.normal(size=size).astype("f") for size in ((4, 74, 12), (4, 2)))
    batch, state = {"signal": signal, "meta": meta, "label": np.arange(4)}, jit_init(program)(knobs)
    step = replace(program, mode=program.mode.replace(axis_name=AXIS)).step
    whole, rows = on.replicated.spec, on.by_batch.spec
    shared = on_each(step, on.by_batch.mesh, (whole, rows, whole), whole)
    ours = quick_jit(tracing_for("tpu")(shared))(state, batch, knobs)
    theirs = quick_jit(tracing_for("other")(program.step))(state, batch, knobs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5, rtol=1e-4)
