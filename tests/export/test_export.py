import json
import shutil
import sys

import flax.linen as nn
import jax
import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.signal
import scipy.special
from formats import ecg
from helpers import CPSC, LEADS, ROOT, quick_jit, read_json
from test_every_model import DISTINCT, batch_for, small

import ecgjax
from ecgjax.export._export import onnx_difference, portable
from ecgjax.export._onnx_rules import to_onnx
from ecgjax.models import create, names
from ecgjax.models._custom import as_network
from ecgjax.models._variables import init_variables
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._classes import Softmax
from ecgjax.tasks.heads._per_sample import Signal

CLASSES = Softmax(3)
RECORD = ecgjax.Record(ecg(seconds=15), 500, LEADS, 71, "male")


def random_variables(model, *inputs):
    """Biases and statistics too, which start as zeros and ones that would hide a mistake."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        if path[-1].key in ("var", "scale"):
            return rng.uniform(0.5, 1.5, leaf.shape).astype(np.float32)
        size = np.sqrt(leaf.size / leaf.shape[-1]) if leaf.ndim > 1 else 5
        return (rng.standard_normal(leaf.shape) / size).astype(np.float32)

    return jax.tree.map_with_path(draw, jax.eval_shape(model.init, jax.random.key(0), *inputs))


def assert_onnx_matches(model, inputs, head=CLASSES):
    variables = random_variables(model, *inputs.values())
    shapes = {name: x.shape[1:] for name, x in inputs.items()}
    data = to_onnx(*portable([(model, Objective((head,)), variables)], shapes, None), {})
    onnx.checker.check_model(data, full_check=True)
    session = onnxruntime.InferenceSession(data)
    expected = quick_jit(model.apply)(variables, *inputs.values())
    assert np.ptp(expected, axis=0).max() > 1e-3
    for size in (1, len(expected)):
        found = session.run(None, {name: x[:size] for name, x in inputs.items()})[0]
        np.testing.assert_allclose(found, expected[:size], atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTINCT)
def test_onnx_matches_every_classifier(name):
    batch = batch_for(name)
    assert_onnx_matches(small(name), {"signal": batch["signal"], "meta": batch["meta"]})


@pytest.mark.parametrize("name", names(denoisers=True))
def test_onnx_matches_every_denoiser(name):
    model = create(name, **({"conv": "direct"} if hasattr(create(name), "conv") else {}))
    signal = np.random.default_rng(0).standard_normal((3, 128, 1), np.float32)
    assert_onnx_matches(model, {"signal": signal}, Signal(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape"), [("lcnn", (1700, 8)), ("drsl", (300, 1)), ("dse_resnet", (256, 12))]
)
def test_onnx_matches_the_papers_models_at_full_size(name, shape):
    rng = np.random.default_rng(0)
    inputs = {"signal": (2, *shape), "meta": (2, 2)}
    inputs = {key: rng.standard_normal(size, np.float32) for key, size in inputs.items()}
    assert_onnx_matches(create(name, 5, conv="direct"), inputs)


def by_the_description(facts, record):
    """What a user without ecgjax would write from the steps."""
    settings, design = facts["preprocess"], facts["filter"]
    assert (settings["normalize"], settings["slicing"]) == ("zscore", "cover")
    x = record.signal[:, [record.leads.index(lead) for lead in settings["leads"]]]
    up, down = int(settings["fs"]), int(record.fs)
    x = scipy.signal.resample_poly(x - x.mean(axis=0), up, down, padtype="edge") + x.mean(axis=0)
    x = scipy.signal.sosfiltfilt(design["sos"], x, axis=0, padtype="even", padlen=design["padding"])
    x, length = (x - x.mean()) / x.std(), settings["slice_length"]
    spare = len(x) - length
    count = int(np.ceil(2 * spare / length))
    slices = np.stack([x[i * spare // count :][:length] for i in range(count + 1)])
    meta = [[(record.age - 60) / 20, 1]] * len(slices)
    return {"signal": np.float32(slices), "meta": np.float32(meta)}


def test_the_description_suffices_to_get_the_prediction(cli, runs, tmp_path):
    result = cli("export", runs[0], "--out", tmp_path / "new/m.onnx")
    assert "trained on simulated ECGs" in result.err
    session = onnxruntime.InferenceSession(tmp_path / "new/m.onnx")
    facts = json.loads(session.get_modelmeta().custom_metadata_map["ecgjax"])
    assert facts == read_json(tmp_path / "new/m.onnx.json")
    assert (tuple(facts["classes"]), facts["inputs"]["signal"]) == (CPSC, ["batch", 896, 12])

    mean = session.run(["probabilities"], by_the_description(facts, RECORD))[0].mean(axis=0)
    calibrated = scipy.special.softmax(np.log(mean) / facts["calibration"]["temperature"])
    predictor = ecgjax.load(runs[0])
    np.testing.assert_allclose(mean, predictor.predict(RECORD)[0], atol=1e-4)
    np.testing.assert_allclose(calibrated, predictor.predict(RECORD, calibrated=True)[0], atol=1e-4)


def test_an_ensemble_as_stablehlo(cli, runs, tmp_path):
    for name, run in zip("abc", runs, strict=True):
        shutil.copytree(run, tmp_path / name)
    (tmp_path / "ensemble.json").write_text('{"format_version": 1, "members": ["a", "b"]}')
    cli("export", tmp_path, "--out", tmp_path / "m.stablehlo")
    exported = jax.export.deserialize(bytearray((tmp_path / "m.stablehlo").read_bytes()))
    predictor = ecgjax.load(tmp_path)
    logits, probabilities = exported.call(*predictor.inputs(RECORD))
    assert logits.shape == (len(probabilities), 2, 9)
    np.testing.assert_allclose(probabilities.mean(axis=0), predictor.predict(RECORD)[0], atol=1e-5)

    cli("export", tmp_path, "--out", tmp_path / "m.mlir")
    text = (tmp_path / "m.mlir").read_text()
    assert "@main(%arg0: tensor<1x896x12xf32>, %arg1: tensor<1x2xf32>)" in text
    assert not [word for word in ("custom_call", "elided", str(ROOT)) if word in text]

    (tmp_path / "ensemble.json").write_text('{"format_version": 1, "members": ["a", "c"]}')
    assert "export each run by itself" in cli.fails("export", tmp_path, "--out", "m.onnx")


@pytest.mark.parametrize("name", ["mitdb_denoiser", "mitdb_interpatient"])
def test_the_shipped_models(cli, tmp_path, name):
    cli("export", FOLDER / name, "--out", tmp_path / "m.onnx", "--batch", 1)
    facts, run = read_json(tmp_path / "m.onnx.json"), Run.open(FOLDER / name)
    assert facts["inputs"]["signal"] == [1, *run.task.unit.shape]
    assert facts["outputs"] == [y.name for y in onnx.load(tmp_path / "m.onnx").graph.output]


def test_faults_leave_no_file(cli, runs, tmp_path, monkeypatch):
    assert ".onnx, .stablehlo, .mlir" in cli.fails("export", runs[0], "--out", tmp_path / "m.pt")
    rules = sys.modules["ecgjax.export._onnx_rules"]._RULES
    monkeypatch.setitem(rules, "sub", rules["add"])
    assert "would differ from JAX" in cli.fails("export", runs[0], "--out", tmp_path / "m.onnx")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert "'ecgjax[export]'" in cli.fails("export", runs[0], "--out", tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_the_layers_that_users_reach_for_have_onnx_forms():
    class Net(nn.Module):
        @nn.compact
        def __call__(self, signal, meta, train):
            x = nn.max_pool(nn.gelu(nn.Conv(4, (3,))(signal)), (3,), (2,), "SAME")
            x = nn.avg_pool(nn.softplus(nn.LayerNorm()(x)), (2,), (2,))
            x = nn.MultiHeadDotProductAttention(2)(nn.gelu(x, approximate=False))
            return nn.Dense(3)(nn.silu(x).mean(axis=1))

    model = as_network(Net())
    variables = quick_jit(lambda: init_variables(model, jax.random.key(0), (21, 2)))()
    exported = portable([(model, Objective((CLASSES,)), variables)], {"signal": (21, 2)}, None)
    assert onnx_difference(to_onnx(*exported, {}), exported) < 1e-5
