"""The public step: under `shard_map`, and with weights."""

import os
import subprocess
import sys

import jax
import numpy as np
import optax
import own_models
import pytest
from helpers import ROOT, quick_jit
from jax.sharding import PartitionSpec as P
from test_every_model import DISTINCT, batch_for, small

from ecgjax.models import create, names
from ecgjax.training import init_state, make_step

pytestmark = pytest.mark.slow
KEY, SGD, RNG = jax.random.key(0), optax.sgd(1.0), np.random.default_rng(0)
SIGNAL = RNG.normal(size=(8, 32, 2)).astype("f")


def sharded(model, **options):
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    step = make_step(model, SGD, axis_name="batch", **options)
    return jax.shard_map(step, mesh=mesh, in_specs=(P(), P("batch"), P()), out_specs=P())


def start(model, signal=SIGNAL):
    return quick_jit(lambda: init_state(model, SGD, signal.shape[1:], KEY))()


def assert_all_devices_give_the_step_of_one():
    blanks = np.where(np.arange(24).reshape(8, 3) % 7 < np.arange(8)[:, None] - 2, np.nan, 1)
    cases = [
        (None, np.arange(8) % 3),
        (None, (RNG.random((8, 3)) < 0.5) * blanks),
        ("squared", RNG.normal(size=(8, 3)) * blanks),
    ]
    model = create("compact_cnn", 3, widths=(4,), conv="direct")
    for loss, label in cases:
        batch = {"signal": SIGNAL, "meta": np.ones((8, 2), "f"), "label": label}
        steps = make_step(model, SGD, loss=loss), sharded(model, loss=loss)
        one, many = (quick_jit(step)(start(model), batch, KEY) for step in steps)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), one, many)


def test_four_devices_under_shard_map_give_the_step_of_one():
    code = "import test_make_step as t; t.assert_all_devices_give_the_step_of_one()"
    paths = os.pathsep.join(str(ROOT / "tests" / name) for name in ("", "models", "training"))
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.parametrize(
    "name", [*DISTINCT, *names(denoisers=True), *names(segmenters=True), "own"]
)
def test_every_model_gives_all_devices_one_state_under_shard_map(name):
    """`shard_map` itself checks that, while it traces."""
    batch = {"signal": SIGNAL, "meta": np.ones((8, 2), "f"), "label": np.zeros(8, int)}
    if name in DISTINCT:
        model, batch = small(name), jax.tree.map(lambda x: np.concatenate([x] * 8), batch_for(name))
    elif name == "own":
        model = own_models.Net(3)
    else:
        label = SIGNAL if name in names(denoisers=True) else np.zeros(SIGNAL.shape, int)
        model, batch = create(name, 3), batch | {"label": label}
    state = jax.eval_shape(lambda: init_state(model, SGD, batch["signal"].shape[1:], KEY))
    assert jax.eval_shape(sharded(model), state, batch, KEY)[1].shape == ()


@pytest.mark.parametrize("shape", [(8,), (8, 32, 2)])
@pytest.mark.parametrize("kind", ["segmenter", "denoiser", "denoiser with a floor"])
def test_weights_scale_the_terms_of_a_loss_for_each_sample(kind, shape):
    weight, signal = (
        RNG.random(shape).astype("f"),
        SIGNAL[..., :1] if "denoiser" in kind else SIGNAL,
    )
    weight = weight if len(shape) == 1 else weight[..., : signal.shape[2]]
    model = own_models.Filter() if "denoiser" in kind else own_models.PerSample(3)
    state, full = start(model, signal), np.broadcast_to(weight.T, signal.T.shape).T
    outputs = np.asarray(model.apply(state.variables, signal, None, False))
    batch = {"signal": signal, "meta": np.ones((8, 2), "f"), "weight": weight, "label": signal / 2}
    if kind == "segmenter":
        batch["label"] = label = RNG.integers(-1, 3, signal.shape)
        terms = optax.softmax_cross_entropy_with_integer_labels(outputs, label.clip(0))
        expected = (full * terms)[label >= 0].mean()
    elif kind == "denoiser":
        expected = np.mean(full * (outputs - signal / 2) ** 2)
    else:
        batch["floor"], errors = np.full(8, 0.1, "f"), (outputs - signal / 2) ** 2
        each = np.log1p(np.average(errors, (1, 2), full) / 0.1)
        expected = np.mean(full.mean(axis=(1, 2)) * each)
    assert quick_jit(make_step(model, SGD))(state, batch, KEY)[1] == pytest.approx(
        float(expected), rel=1e-5
    )
