"""An unknown label counts nowhere: not in a loss, a weight, a threshold or a score."""

import json
from dataclasses import replace

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import quick_jit, read_csv
from scipy.special import expit
from sklearn import metrics

import ecgjax
from ecgjax.config._card import Card
from ecgjax.config._recipes import load_recipe
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import LabelMap, Truth
from ecgjax.data._dataset import open_for_training
from ecgjax.io.labels._csv_table import read_reference
from ecgjax.io.labels._table import Wanted
from ecgjax.runtime._mesh import placement
from ecgjax.tasks._objective import Objective
from ecgjax.tasks._task import task_of
from ecgjax.tasks.heads._classes import Sigmoid
from ecgjax.tasks.heads._numeric import Numeric
from ecgjax.training._program import first_state, jit_step, knobs_of, program_of

CARD = Card(title="", classes=dict.fromkeys("abc", ()), multilabel=True)


def table(tmp_path, text):
    (tmp_path / "labels.csv").write_text(text)
    return read_reference(tmp_path / "labels.csv", Wanted())


@pytest.mark.parametrize("blank", ["", "NaN", "nan", "NA", "n/a", "#N/A", "?", "unknown", "-"])
def test_a_cell_without_0_or_1_is_unknown(tmp_path, blank):
    found = table(tmp_path, "record,a,b\nr,1,_\ns,_,0\nt,0.0,1.0\nu,_,_\n".replace("_", blank))
    assert [(row.labels, row.unknown, row.negative) for row in found.rows.values()] == [
        (("a",), ("b",), False),
        ((), ("a",), True),
        (("b",), (), False),
        ((), ("a", "b"), False),
    ]
    assert "4 label cell(s)" in found.warnings[0]


def test_without_any_0_the_ones_are_ticks(tmp_path):
    found = table(tmp_path, "record,a,b\nr,1,\ns,,1\n")
    assert [(row.labels, row.unknown) for row in found.rows.values()] == [
        (("a",), ()),
        (("b",), ()),
    ]
    assert "empty ones are read as 0" in found.warnings[0]


def test_a_table_says_nothing_of_a_column_that_only_another_has(tmp_path):
    for seed, (site, head) in enumerate({"x": "record,a,b", "y": "record,a,c"}.items()):
        (tmp_path / site).mkdir()
        signal = np.random.default_rng(seed).normal(size=(500, 1))
        np.savez(tmp_path / site / f"{site}.npz", signal=signal, fs=100, units="mV", leads=["I"])
        (tmp_path / site / "labels.csv").write_text(f"{head}\n{site},0,1\nabsent,1,0\n")
    config, _ = load_recipe("custom", {"preprocess.leads": ["I"]})
    dataset = open_for_training([tmp_path / "x", tmp_path / "y"], config, CARD)[1]
    assert dataset.truth(list(dataset.entries))[:2] == ([(1,), (2,)], [(2,), (1,)])


def test_what_an_unknown_label_could_imply_is_unknown_too():
    classes = {"a": (), "b": ("b2",), "wide": (), "other": ()}
    wider = {"superclasses": {"wide": ("a", "b")}, "otherwise": "other"}
    labels = LabelMap(Card(title="", classes=classes, multilabel=True, **wider))
    assert (labels(["x"], ["a"]), labels.unknown(["x"], ["a"])) == ((), (0, 2, 3))
    assert (labels(["b"], ["a", "b2"]), labels.unknown(["b"], ["a", "b2"])) == ((1, 2), (0,))
    assert not labels.scores(["x"], unknown=["a", "b"])


def partly_labelled(seed, records=600):
    rng = np.random.default_rng(seed)
    probabilities = expit(rng.normal(-0.5, 2, (records, 3)))
    has, known = rng.random((2, records, 3)) < [
        probabilities,
        np.tile([0.9, 0.5, 0.3], (records, 1)),
    ]
    truth = Truth(*([tuple(np.flatnonzero(row)) for row in x] for x in (has & known, ~known)))
    return has, known, probabilities, truth


@pytest.mark.parametrize("seed", range(3))
def test_weights_prior_thresholds_and_calibration_rest_on_the_known_labels(seed):
    (has, known, probabilities, truth), head = partly_labelled(seed), Sigmoid(3)
    found = head.validate(probabilities, truth, CARD)
    assert found == head.validate(np.where(known, probabilities, 0.999), truth, CARD)
    assert found.scores["loss"] == pytest.approx(metrics.log_loss(has[known], probabilities[known]))
    assert np.abs(found.calibration.shifts).max() < 0.5  # as they are the true probabilities
    for column, at in enumerate(known.T):
        pair = has[at, column], probabilities[at, column]
        assert found.thresholds[column] == ecgjax.metrics.tune_thresholds(*pair)[0]
        assert expit(head.initial_bias(truth)[column]) == pytest.approx(pair[0].mean(), abs=0.003)
    weights = head.labels(truth, Train(class_weights="inverse"))["weight"]
    assert weights[known].mean() == pytest.approx(1)
    assert np.ptp(weights[0] * (has & known).sum(axis=0)) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_public_scores_leave_out_nan(seed):
    has, known, probabilities, _ = partly_labelled(seed)
    found = ecgjax.metrics.multilabel_scores(np.where(known, has, np.nan), probabilities)
    assert (found["n"], found["n_labels"]) == (known.any(axis=1).sum(), known.sum())
    assert found["micro_f1"] == pytest.approx(
        metrics.f1_score(has[known], probabilities[known] > 0.5)
    )
    for column, (at, row) in enumerate(zip(known.T, found["per_class"].values(), strict=True)):
        true, scores = has[at, column], probabilities[at, column]
        assert (row["n"], row["n_known"]) == (true.sum(), at.sum())
        assert row["auc"] == pytest.approx(metrics.roc_auc_score(true, scores))
        assert row["auprc"] == pytest.approx(metrics.average_precision_score(true, scores))
        assert row["specificity"] == pytest.approx(metrics.recall_score(~true, scores < 0.5))


def test_an_evaluation_its_intervals_and_its_stored_form_leave_them_out(problems, cli, tmp_path):
    """Random labels, so that the scores are far from 1."""
    run, labels = problems.trained("multilabel"), pd.read_csv(problems.sines / "labels.csv")
    rng = np.random.default_rng(0)
    labels[["a", "b"]] = rng.choice([0, 1, np.nan], (len(labels), 2))
    labels[["record", "a", "b"]].to_csv(reference := tmp_path / "r.csv", index=False)
    result = ecgjax.evaluate(run, problems.sines, tmp_path / "now", reference=reference, by="sex")
    assert "Of labelled" in repr(result)
    for name in "ab":
        true, found = labels[name].dropna(), result.predictions[name][labels[name].notna()]
        row = result.metrics["per_class"][name]
        assert (row["n_known"], row["auc"]) == (
            len(true),
            pytest.approx(metrics.roc_auc_score(true, found)),
        )
        alone = ecgjax.metrics.bootstrap_interval(ecgjax.metrics.auc, true, found)
        assert row["auc_interval"] == pytest.approx(alone, abs=0.03)
        groups = result.metrics["subgroups"]["sex"].values()
        assert sum(group["per_class"][name]["n_known"] for group in groups) == len(true)
    assert {"a;b?", "a?", "none", ""} < {
        row["truth"] for row in read_csv(tmp_path / "now/predictions.csv")
    }

    cli("score", tmp_path / "now", "--reference", reference, "--out", tmp_path / "later")
    compared = json.loads(cli("compare", tmp_path / "now", tmp_path / "later", "--json").out)
    auc = compared["per_class"]["b"]["auc"]
    assert (auc["a"], auc["b"], auc["n"]) == pytest.approx((row["auc"], row["auc"], row["n_known"]))


def test_training_is_not_taught_that_a_blank_is_0(problems):
    """Read as 0, blanks would cap the probability of a true class at two thirds."""
    labels = pd.read_csv(problems.sines / "labels.csv")
    fast = [ecgjax.read_record(problems.sines / f"{n}.npz") for n in labels.record[labels.hz > 10]]
    assert problems.trained("multilabel").predict(fast)[:, 0].min() > 0.9


@pytest.mark.parametrize("task", ["multilabel", "regression"])
def test_devices_and_microbatches_give_the_mean_over_the_known_labels(problems, task):
    rng, model = (
        np.random.default_rng(0),
        ecgjax.models.create("lcnn", 2, pools=(2, 2, 1), kernel_sizes=(3, 3, 3), logistic=False),
    )
    label = rng.integers(2, size=(8, 2)).astype("f")
    label[4:7], label[::2, 0] = np.nan, np.nan  # most on the second device, and in the first part
    batch = {
        "signal": rng.normal(size=(8, 64, 3)).astype("f"),
        "meta": np.ones((8, 2), "f"),
        "label": label,
    }

    def by_hand(params):
        outputs, known = model.apply({"params": params}, batch["signal"]), ~np.isnan(label)
        loss = optax.squared_error if task == "regression" else optax.sigmoid_binary_cross_entropy
        return loss(outputs[known], label[known]).mean()

    sgd = {"name": "sgd", "learning_rate": 1, "momentum": 0}
    changes = {"optimizer": sgd, "train.accumulate": 2}
    config, _ = load_recipe(str(problems.recipe), problems.settings(task) | changes)
    program = program_of(config, model, task_of(config, CARD.model_copy().with_classes("ab")))
    state = first_state(program, knobs := knobs_of(config, model))
    expected, gradient = quick_jit(jax.value_and_grad(by_hand))(state.variables["params"])
    after, loss = jit_step(program, placement())(jax.tree.map(np.copy, state), batch, knobs)
    assert loss == pytest.approx(float(expected), rel=1e-5)
    moved = jax.tree.map(np.subtract, state.variables["params"], after.variables["params"])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), moved, gradient)


@pytest.mark.parametrize("heads", [(Numeric(1), Numeric(1, column=1)), (Sigmoid(2),)])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: x**2 + y * x,  # whose gradient is not 0 where the two are equal
        lambda x, y: (x**2 + y * x).sum(axis=1),
        lambda x, y: jax.numpy.sqrt((x - y) ** 2).mean(),  # and here it is NaN
        lambda x, y: -jax.numpy.corrcoef(x.ravel(), y.ravel())[0, 1],
    ],
)
def test_a_users_loss_gives_an_unknown_label_no_gradient(heads, function):
    outputs = np.random.default_rng(0).normal(size=(4, 2)).astype("f")
    label = np.float32([[1, np.nan], [np.nan, np.nan], [0, 1], [np.nan, 0]])
    objective = replace(Objective(heads), function=function)
    gradient, _ = jax.grad(objective.loss, has_aux=True)(outputs, {"label": label})
    np.testing.assert_array_equal(gradient == 0, np.isnan(label))
    assert np.isfinite(gradient).all()
