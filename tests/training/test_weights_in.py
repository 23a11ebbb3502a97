"""Weights from another loop, from PyTorch's layout, and from a part of another run."""

import pickle
from types import SimpleNamespace

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
import safetensors.numpy
from helpers import quick_jit, read_csv

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.runs._checkpoints import named_leaves
from ecgjax.runs._log import read_log
from ecgjax.runs._recipes import open_recipe
from ecgjax.runs._run import Run

RENAMES = {"module": "", "body.0": "conv", "body.1": "norm", "fc": "head"}


class Twin(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, signal, meta, train):
        x = nn.Conv(5, (3,), padding="VALID", name="conv")(signal)
        x = nn.relu(nn.BatchNorm(not train, name="norm")(x))
        return nn.Dense(self.num_classes, name="head")(x.mean(axis=1))


@pytest.fixture
def torch():
    """A state dict in PyTorch's layout, and its network by the formulas of PyTorch's manual."""
    shapes = {"body.0.weight": (5, 3, 3), "body.0.bias": 5, "fc.weight": (4, 5), "fc.bias": 4}
    shapes |= {f"body.1.{x}": 5 for x in ("weight", "bias", "running_mean", "running_var")}
    rng = np.random.default_rng(0)
    w = {name: rng.uniform(0.1, 1, shape).astype(np.float32) for name, shape in shapes.items()}

    def forward(signal):
        windows = np.lib.stride_tricks.sliding_window_view(signal, 3, axis=1)
        x = np.einsum("btik,oik->bto", windows, w["body.0.weight"]) + w["body.0.bias"]
        x = (x - w["body.1.running_mean"]) / np.sqrt(w["body.1.running_var"] + 1e-5)
        x = np.maximum(x * w["body.1.weight"] + w["body.1.bias"], 0).mean(axis=1)
        return x @ w["fc.weight"].T + w["fc.bias"]

    state = {f"module.{name}": x for name, x in w.items()}
    state["module.body.1.num_batches_tracked"] = np.array(7)
    return SimpleNamespace(state=state, forward=forward)


def weights_of(predictor):
    return named_leaves(jax.device_get(predictor.variables))


@pytest.mark.parametrize("suffix", [".safetensors", ".npz"])
def test_a_state_dict_becomes_a_run(problems, torch, tmp_path, suffix):
    file = tmp_path / f"weights{suffix}"
    if suffix == ".npz":
        np.savez(file, **torch.state)
    else:
        safetensors.numpy.save_file(torch.state, file)
    settings = {k: v for k, v in problems.settings("classes").items() if "model." not in k}
    settings["train.init_map"] = RENAMES
    saved = ecgjax.save(tmp_path / "run", file, problems.recipe, Twin, [*"abcd"], set=settings)
    record = ecgjax.read_record(problems.sines / "r0.npz")
    slices, meta = saved.inputs(record)
    np.testing.assert_allclose(
        saved.apply(saved.variables, slices, meta), torch.forward(slices), atol=1e-4
    )
    again = ecgjax.load(tmp_path / "run", trust_code=True)
    np.testing.assert_array_equal(again.predict(record), saved.predict(record))

    settings |= {"train.init_from": file, "train.trunk_rate": 0, "train.steps": 2}
    tuned = ecgjax.train(problems.recipe, problems.sines, tmp_path / "t", settings, model=Twin)
    assert np.array_equal(*(weights_of(x)["params.conv.kernel"] for x in (tuned, saved)))
    assert {row["status"] for row in read_csv(tmp_path / "t/init_from.csv")} == {"loaded"}
    warnings = ecgjax.evaluate(tuned).metrics["warnings"]
    assert any("outside ecgjax" in text for text in warnings), warnings


def test_weights_that_do_not_fit_are_refused(problems, torch, tmp_path):
    def save(state, renames=RENAMES):
        settings = {k: v for k, v in problems.settings("classes").items() if "model." not in k}
        settings["train.init_map"] = renames
        ecgjax.save(tmp_path / "run", state, problems.recipe, Twin, [*"abcd"], set=settings)

    class Bomb:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    (tmp_path / "a.pt").write_bytes(pickle.dumps(Bomb()))
    np.savez(tmp_path / "a.npz", weight=np.array([Bomb()], object))
    for state, cause in (
        (tmp_path / "a.pt", "is a pickle"),
        (tmp_path / "a.npz", "damaged weights"),
        (torch.state | {"module.body.0.weight": np.ones((5, 2, 3))}, r"shape \(3, 2, 5\)"),
        (torch.state | {"module.fc.bias": np.full(4, np.nan)}, "no finite numbers"),
        (torch.state | {"head.bias": np.ones(4)}, "both .* become head.bias"),
        (dict(list(torch.state.items())[1:]), "nothing fills params.conv.kernel"),
    ):
        with pytest.raises(EcgjaxError, match=cause):
            save(state)
    with pytest.raises(EcgjaxError, match="rename them with"):
        save(torch.state, {})
    assert not (tmp_path / "unpickled").exists() and not (tmp_path / "run").exists()


def test_features_are_pure_and_a_loops_variables_become_a_run(problems, tmp_path):
    trained, record = problems.trained("classes"), ecgjax.read_record(problems.sines / "r0.npz")
    slices, meta = trained.inputs(record)
    features = quick_jit(trained.features)(trained.variables, slices, meta)
    np.testing.assert_allclose(features.mean(axis=0), trained.embed(record)[0], atol=1e-5)

    def size(params):
        return trained.features(trained.variables | {"params": params}, slices, meta).sum()

    grads = quick_jit(jax.grad(size))(params := trained.variables["params"])
    assert [name for name, x in grads.items() if not optax.tree.norm(x)] == ["head"]
    variables = trained.variables | {"params": optax.tree.add_scale(params, 1e-3, grads)}
    saved = ecgjax.save(tmp_path / "run", variables, like=trained)
    expected = jax.nn.softmax(trained.apply(variables, slices, meta)).mean(axis=0)
    np.testing.assert_allclose(saved.predict(record)[0], expected, atol=1e-5)
    assert set(Run.open(saved.folder).seen) == set(Run.open(trained.folder).seen)
    with pytest.raises(EcgjaxError, match="is not empty"):
        ecgjax.save(tmp_path / "run", variables, like=trained)


def test_a_part_of_another_model_is_loaded_by_path(problems, tmp_path):
    source = problems.trained("classes", "members")
    settings = {"model.members": 1, "model.head_width": 4, "train.steps": 2, "train.trunk_rate": 0}
    settings |= {"train.init_from": source.folder, "train.init_only": "member1.stem"}
    settings["train.init_map"] = {"member1": "unused", "member3": "member1"}
    tuned = problems.train("classes", tmp_path / "a", settings, "members")
    np.testing.assert_array_equal(
        weights_of(tuned)["params.member1.stem.kernel"],
        weights_of(source)["params.member3.stem.kernel"],
    )
    rows = read_csv(tmp_path / "a/init_from.csv")
    assert [x["source"] for x in rows if x["status"] == "loaded"] == ["params.member3.stem.kernel"]
    assert {x["variable"] for x in rows} == {"", *weights_of(tuned)}
    with pytest.raises(EcgjaxError, match=r"no layer member1.stam; .*member1.stem"):
        more = {"train.init_only": "member1.stam"}
        problems.train("classes", tmp_path / "b", settings | more, "members")


def test_every_member_starts_from_a_runs_only_one(problems, tmp_path):
    settings = {"model.members": 1, "train.steps": 1}
    source = problems.train("classes", tmp_path / "a", settings, "members")
    settings |= {"model.members": 2, "train.init_from": source.folder, "train.trunk_rate": 0}
    tuned = weights_of(problems.train("classes", tmp_path / "b", settings, "members"))
    for name in ("params.member{}.stem.kernel", "batch_stats.member{}.stem_norm.var"):
        np.testing.assert_array_equal(tuned[name.format(2)], weights_of(source)[name.format(1)])


def test_each_layer_learns_at_its_rate_and_none_during_the_probe(problems, tmp_path):
    source = problems.trained("classes", "members")

    def moved(name, **keys):
        settings = {"train.init_from": source.folder, "train.steps": 1, "optimizer.name": "sgd"}
        settings |= {"optimizer.learning_rate": 10, **{f"train.{k}": v for k, v in keys.items()}}
        after = weights_of(problems.train("classes", tmp_path / name, settings, "members"))
        layers = [
            f"params.member2.{x}" for x in ("stem.kernel", "widen.kernel", "pooled_norm.bias")
        ]
        return np.array([np.abs(after[x] - weights_of(source)[x]).sum() for x in layers])

    ratios = moved("decayed", layer_decay=0.5, trunk_rate=0.8) / moved("plain")
    np.testing.assert_allclose(ratios, 0.8 * np.array([1 / 8, 1 / 4, 1 / 2]), rtol=0.01)
    np.testing.assert_allclose(moved("many", scale_rate_from=1) / moved("plain"), 4, rtol=0.01)
    np.testing.assert_allclose(moved("few", scale_rate_from=10**6), moved("plain"))
    assert not moved("probe", probe_first=0.5).any()


def test_finetune_takes_the_network_and_scales_its_steps(problems, tmp_path):
    source = problems.trained("regression", "lcnn")
    settings = {"train.init_from": source.folder, "data.label_columns": ["kind"], "train.steps": 90}
    tuned = Run.open(ecgjax.train("finetune", problems.sines, tmp_path, settings).folder)
    before = Run.open(source.folder).config
    assert (tuned.config.model, tuned.config.preprocess) == (before.model, before.preprocess)
    scale = (len(tuned.parts.train) / tuned.config.train.scale_steps_from) ** 0.5
    assert read_log(tmp_path)[-1]["step"] == np.ceil(90 * scale)
    assert any("were seen by the run in train.init_from" in x for x in tuned.manifest.notes)
    assert open_recipe("finetune", ["model.dropout=0.4"])[0].model.options["dropout"] == 0.4
