"""A user's own model, loss and optimiser, from Python and from the command line."""

import shutil
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import onnxruntime
import optax
import own_models
import pytest
from helpers import (
    assert_same_weights,
    ended,
    exact_result,
    sets,
    started,
    stored_arrays,
    two_hosts,
)

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_recipe
from ecgjax.models._embedding import embed
from ecgjax.runs._run import abstract_variables, build_model
from ecgjax.tasks._task import task_of

pytestmark = pytest.mark.slow
FILE = Path(own_models.__file__)
SETTINGS = {
    "train.steps": 10,
    "train.eval_every": 5,
    "train.batch_size": 8,
    "train.monitor": "last",
    "optimizer.name": "sgd",
    "optimizer.learning_rate": 0.1,
}
FLAGS = sets(*(f"{key}={value}" for key, value in SETTINGS.items()))


@pytest.fixture(scope="module")
def records(unseen):
    return [ecgjax.read_record(path) for path in sorted(unseen.glob("*.hea"))[:5]]


@pytest.fixture(scope="module", params=["Net", "NnxNet"])
def trained(request, simulated, tmp_path_factory):
    """On this process's two devices."""
    model, out = getattr(own_models, request.param), tmp_path_factory.mktemp("own")
    return model, ecgjax.train("demo", simulated, out, SETTINGS, model=model)


def test_it_trains_is_scored_and_embeds(trained, records):
    _, predictor = trained
    assert ecgjax.evaluate(predictor).metrics["n"] > 5
    arrays = stored_arrays(predictor.folder)
    assert all(np.any(array) for name, array in arrays.items() if name.endswith(".mean"))
    head = next(
        layer for name, layer in predictor.variables["params"].items() if name in ("head", "out")
    )
    logits = predictor.apply(predictor.variables, *predictor.inputs(records[0]))
    found = predictor.embed(records)[0] @ head["kernel"] + head["bias"]
    np.testing.assert_allclose(found, logits.mean(axis=0), atol=1e-5)


def test_one_device_and_four_give_the_weights_of_two(trained, simulated, tmp_path):
    model, predictor = trained
    command = (
        "train",
        "demo",
        *FLAGS,
        f"--set=model.name={FILE}:{model.__name__}",
        "--data",
        simulated,
    )
    with (
        started(*command, "--out", tmp_path / "1", devices=1) as one,
        started(*command, "--out", tmp_path / "4", devices=4) as four,
    ):
        ended(one), ended(four)
    for name in "14":
        assert_same_weights(stored_arrays(tmp_path / name), stored_arrays(predictor.folder), 1e-5)


def test_two_hosts_give_the_weights_of_one(simulated, tmp_path, cli):
    user_code = sets(f"model.name={FILE}:Net", f"train.loss={FILE}:smoothed")
    command = (
        "train",
        "demo",
        *FLAGS,
        *user_code,
        f"--set=optimizer.name={FILE}:heavy_ball",
        "--data",
        simulated,
    )
    with two_hosts(*command, "--out", tmp_path / "two") as hosts:
        cli(*command, "--out", tmp_path / "one")
        list(map(ended, hosts))
    assert_same_weights(stored_arrays(tmp_path / "two"), stored_arrays(tmp_path / "one"), 1e-5)


def test_it_resumes_exactly(trained, simulated, tmp_path):
    model, predictor = trained
    out = shutil.copytree(predictor.folder, tmp_path / "run", ignore=shutil.ignore_patterns("10"))
    ecgjax.train("demo", simulated, out, SETTINGS, model=model)
    assert exact_result(out) == exact_result(predictor.folder)


def test_it_opens_and_exports_only_when_trusted(trained, records, cli, tmp_path):
    _, predictor = trained
    with pytest.raises(EcgjaxError, match="trust_code=True"):
        ecgjax.load(predictor.folder)
    again = ecgjax.load(predictor.folder, trust_code=True)
    np.testing.assert_array_equal(again.predict(records), predictor.predict(records))

    command = "export", predictor.folder, "--out", tmp_path / "m.onnx"
    assert "--trust-code" in cli.fails(*command)
    cli(*command, "--trust-code")
    signal, meta = predictor.inputs(records[0])
    _, each = onnxruntime.InferenceSession(command[-1]).run(None, {"signal": signal, "meta": meta})
    np.testing.assert_allclose(each.mean(axis=0), predictor.predict(records[0])[0], atol=1e-5)


def test_a_sweep_of_a_file_is_one_ensemble_whose_code_runs_only_when_trusted(
    cli, simulated, unseen, tmp_path
):
    file, out, mark = shutil.copy(FILE, tmp_path / "mine.py"), tmp_path / "out", tmp_path / "ran"
    user_code = sets(f"model.name={file}:Net", "sweep.factors.model.width=[2,3]")
    cli("sweep", "demo", *FLAGS, *user_code, "--data", simulated, "--out", out)
    Path(file).unlink()
    for copy in out.rglob("model.py"):
        copy.write_text(f"{copy.read_text()}\nopen({str(mark)!r}, 'w').close()\n")
    record = next(unseen.glob("*.hea"))
    for command in (
        ["predict", out, record],
        ["evaluate", out, "--out", tmp_path / "scores"],
        ["embed", out, record, "--out", tmp_path / "e.npz"],
        ["leads", out, "--out", tmp_path / "leads"],
    ):
        assert "--trust-code" in cli.fails(*command)
    assert not mark.exists()
    assert "2" in cli("predict", out, record, "--trust-code").out
    assert mark.exists()
    assert ecgjax.load(out, trust_code=True).embed(ecgjax.read_record(record)).shape == (1, 9)


def test_other_code_of_the_same_name_does_not_resume(simulated, tmp_path):
    def train(rate):
        user_code = {
            "model": own_models.Net(9),
            "optimizer": optax.sgd(rate),
            "loss": own_models.smoothed,
        }
        return ecgjax.train(
            "demo", simulated, tmp_path, {**SETTINGS, "train.steps": 1}, **user_code
        )

    still = train(0.0).variables["params"]
    assert not np.any(still["head"]["bias"])  # so it was this optimiser, and not the recipe's
    train(0.0)
    with pytest.raises(EcgjaxError, match="another model, loss or optimiser"):
        train(0.1)


class Pooled(nn.Module):
    @nn.compact
    def __call__(self, signal, meta, train):
        return nn.Dense(2)(signal.mean(axis=1))


class WithoutMeta(nn.Module):
    def __call__(self, signal):
        return signal


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": Pooled}, r"into \(3, 2\), and the task needs \(3, 9\)"),
        ({"model": WithoutMeta}, r"must take \(signal, meta, train\)"),
        ({"model": len}, "no Flax module"),
        ({"model": f"{FILE}:Nett"}, "did you mean 'Net'"),
        ({"model": "nowhere.py:Net"}, "nowhere.py: cannot be read"),
        ({"model": own_models.Net, "set": {"model.depth": 2}}, "cannot be made"),
        ({"optimizer": 0.1}, "no Optax optimiser"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(simulated, tmp_path, given, message):
    with pytest.raises(EcgjaxError, match=message):
        ecgjax.train("demo", simulated, tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (np.array([61.0, 45.0]), "integer classes"),
        (np.array([61, 45]), "run from 45 to 61"),
        (np.array([[61.0, 0], [45.0, 0]]), "run from 0 to 61"),
        (np.ones((2, 3)), "shape"),
    ],
)
def test_labels_that_do_not_fit_the_loss_are_an_error(label, message):
    model, optimizer, key = Pooled(), optax.sgd(0.1), jax.random.key(0)
    state = ecgjax.training.init_state(model, optimizer, (4, 2), key)
    batch = {"signal": np.ones((2, 4, 2)), "meta": np.ones((2, 2)), "label": label}
    step = ecgjax.training.make_step(model, optimizer)
    with pytest.raises(EcgjaxError, match=message):
        step(state, batch, key)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(jax.jit(step)(state, batch, key))


def test_with_beats_in_context_it_gets_the_rhythm_as_its_meta():
    config, card = load_recipe("mitdb_interpatient", [f"model.name={FILE}:Net"])
    model = build_model(config, card, own_models.Net)
    assert (
        abstract_variables(model, task_of(config, card))["params"]["head"]["kernel"].shape[0]
        == 4 + 22
    )


@pytest.mark.parametrize(
    ("end", "width"),
    [
        (lambda x, meta: nn.Dense(3)(x) + nn.Dense(3)(meta), 5),
        (lambda x, meta: nn.Dense(3)(meta) + nn.Dense(3)(x), 5),
        (lambda x, meta: nn.Dense(3)(x) * nn.sigmoid(nn.Dense(3)(nn.Dense(3)(meta))), 5),
        (lambda x, meta: (nn.Dense(3)(x), nn.Dense(3)(-x[:, :4]))[0], 5),  # an unused head
        (lambda x, meta: nn.Dense(3)(x[:, :1]) + nn.Dense(3)(x[:, 1:4]) + nn.Dense(3)(meta), 4),
    ],
)
def test_the_embedding_is_what_the_last_layers_get_of_the_signal(end, width):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, signal, meta):
            return end(signal.mean(axis=1), meta)

    signal, meta = jax.random.uniform(jax.random.key(0), (2, 7, 5)), jax.numpy.ones((2, 2))
    found = embed(Net(), Net().init(jax.random.key(0), signal, meta), signal, meta)
    np.testing.assert_allclose(found, signal.mean(axis=1)[:, :width], rtol=1e-5)
