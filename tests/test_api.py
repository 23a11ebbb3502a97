"""`ecgjax.train`, `ecgjax.evaluate` and the building blocks, as a notebook uses them."""

import dataclasses
import inspect
import os
import signal

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import TINY, batches_of, exact_result, read_json
from sklearn import metrics

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.runs._run import Run
from ecgjax.training._setup import make_plan

SETTINGS = {
    "model.widths": (8, 8),
    "model.meta_features": 2,
    "model.conv": "direct",
    "train": {"batch_size": 8, "steps": np.int64(40), "eval_every": 10},
}


def test_records_in_memory_train_as_their_folder_does_and_nothing_global_changes(
    simulated, runs, tmp_path
):
    def process():
        return dict(jax.config.values), dict(os.environ), signal.getsignal(signal.SIGINT)

    before, records = process(), map(ecgjax.read_record, simulated.glob("*.hea"))
    predictor = ecgjax.train("demo", records, tmp_path, SETTINGS)
    assert exact_result(predictor.folder) == exact_result(runs[0])
    assert ecgjax.evaluate(predictor).metrics["simulated"]
    assert process() == before


def test_a_result_holds_what_the_files_do(runs, cli, tmp_path):
    cli("evaluate", *runs[:2], "--out", tmp_path)
    result = ecgjax.evaluate([runs[0], ecgjax.load(runs[1])])
    assert result.metrics == read_json(tmp_path / "metrics.json")
    pd.testing.assert_frame_equal(result.predictions, pd.read_csv(tmp_path / "predictions.csv"))
    assert f"{result.metrics['macro_f1']:.3f}" in result._repr_html_()


def test_records_keep_their_order_even_without_names(runs, unseen):
    files = sorted(unseen.glob("*.hea"), reverse=True)[:12]
    records = [dataclasses.replace(ecgjax.read_record(file), name="<b>") for file in files]
    predictor = ecgjax.load(runs[0])
    found = ecgjax.evaluate(predictor, records).predictions[predictor.classes]
    np.testing.assert_allclose(found, predictor.predict(records), atol=1e-6)


def test_the_data_set_is_the_trainers(simulated, runs):
    config, card = load_recipe("demo", [flag.removeprefix("--set=") for flag in TINY[1:]])
    examples = make_plan(config, card, [simulated], runs[0]).setup.examples()
    theirs = batches_of(examples, config, 0, 40)
    np.testing.assert_equal(
        list(ecgjax.data.dataset("demo", simulated, set=SETTINGS)), list(theirs)
    )

    test, predictor = ecgjax.data.dataset("demo", simulated, "test", SETTINGS), ecgjax.load(runs[0])
    assert test.records == [member.id for member in Run.open(runs[0]).parts.test]
    first = test[0]["signal"][test[0]["record"] == 0]
    expected, _ = predictor.inputs(ecgjax.read_record(simulated / test.records[0]))
    np.testing.assert_array_equal(first, expected)


def test_embed_writes_what_python_gives_and_goes_on_after_a_bad_file(cli, runs, unseen, tmp_path):
    files = sorted(unseen.glob("*.hea"))[:3]
    result = cli(
        "embed", runs[0], files[0], "lost.hea", *files[1:], "--out", tmp_path / "e.npz", code=2
    )
    assert "lost.hea: no such file" in result.err
    stored = np.load(tmp_path / "e.npz")
    assert stored["record"].tolist() == [file.stem for file in files]
    expected = ecgjax.load(runs[0]).embed(map(ecgjax.read_record, files))
    np.testing.assert_allclose(stored["embedding"], expected, atol=1e-6)


def test_a_frozen_trunk_stays_and_a_slowed_one_moves_in_proportion(runs, simulated, tmp_path):
    def moved(rate):
        tuning = {"train.init_from": runs[0], "train.trunk_rate": rate, "optimizer.name": "sgd"}
        settings = {**SETTINGS, "train.steps": 1, "optimizer.learning_rate": 1, **tuning}
        tuned = ecgjax.train("demo", simulated, tmp_path / str(rate), settings).variables
        return jax.tree.map(np.subtract, tuned, ecgjax.load(runs[0]).variables)

    frozen, slow, faster = map(moved, (0, 0.1, 0.5))
    assert np.any(frozen["params"].pop("head")["kernel"])
    assert not any(map(np.any, jax.tree.leaves(frozen)))
    steps = [model_state["params"]["stem"]["kernel"] for model_state in (slow, faster)]
    assert np.any(steps[0])
    np.testing.assert_allclose(5 * steps[0], steps[1], atol=1e-6)


@pytest.mark.parametrize(("stride", "groups"), [(1, 1), (2, 1), (3, 2)])
def test_the_convolution_is_flaxs(stride, groups):
    x = np.random.default_rng(0).standard_normal((3, 50, 4), np.float32)
    theirs = nn.Conv(6, (7,), stride, feature_group_count=groups, bias_init=nn.initializers.ones)
    expected, variables = theirs.init_with_output(jax.random.key(0), x)
    ours = ecgjax.nn.Conv(6, 7, stride, groups, algorithm="toeplitz")
    np.testing.assert_allclose(jax.jit(ours.apply)(variables, x), expected, atol=1e-5)


def test_the_public_scores_are_scikit_learns():
    rng = np.random.default_rng(0)
    truth, found = np.arange(60) % 3, rng.dirichlet(np.ones(3), 60)
    expected = metrics.roc_auc_score(truth, found, multi_class="ovr")
    assert ecgjax.metrics.auc(truth, found) == pytest.approx(expected)
    assert ecgjax.metrics.classification_scores(truth, found)["macro_f1"] == pytest.approx(
        metrics.f1_score(truth, found.argmax(axis=1), average="macro")
    )
    once = ecgjax.metrics.bootstrap_interval(np.mean, found[:, 0])
    twice = ecgjax.metrics.bootstrap_interval(
        np.mean, np.tile(found[:, 0], 2), patients=[*range(60)] * 2
    )
    assert twice == pytest.approx(once)
    with pytest.raises(ecgjax.EcgjaxError, match="class numbers from 0 to 2"):
        ecgjax.metrics.auc(truth + 60, found)


@pytest.mark.parametrize("package", ["nn", "signal", "metrics", "plot", "data", "augment"])
def test_every_building_block_has_an_example(package):
    module = getattr(ecgjax, package)
    assert [
        name for name in module.__all__ if ">>>" not in inspect.getdoc(getattr(module, name))
    ] == []
