"""An outcome study from its table to its report, predictions and export."""

import json
import re
import shutil
from dataclasses import replace

import jax
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from cohorts import STUDY, TARGETS, cohort_table
from helpers import assert_same_weights, ended, read_csv, read_json, sets, started, stored_arrays
from scipy.special import expit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sksurv.metrics import concordance_index_censored

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.runs._run import Run
from ecgjax.tasks._baseline import baseline_features
from ecgjax.tasks._setup import set_up
from ecgjax.tasks.heads._hazard import Hazard

pytestmark = pytest.mark.slow
TABLE = cohort_table().set_index("record")
FLAGS = sets(
    'targets={lvsd="binary",ef="number",grade="class"}',
    'targets.death={kind="event",time="years",horizons=[1,5]}',
    "covariates.columns=[age,sex,creatinine,device]",
)


def predictions_in(folder):
    return pd.read_csv(folder / "predictions.csv", index_col="record")


def test_every_target_is_learnt_and_scored_on_its_known_cases(study):
    rows, scores = predictions_in(study.report), read_json(study.report / "metrics.json")["targets"]
    truth = TABLE.loc[rows.index]
    assert {name: x["n"] for name, x in scores.items()} == truth[[*TARGETS]].count().to_dict()
    lvsd, ef, grade = (rows[truth[name].notna()] for name in ("lvsd", "ef", "grade"))
    np.testing.assert_array_equal(lvsd.true_lvsd, truth.lvsd.dropna())
    np.testing.assert_allclose(rows.true_death_time, truth.years)
    assert (rows.death == rows.death_at_5).all() and (rows.death_at_1 < rows.death).all()
    assert ((rows.lvsd >= scores["lvsd"]["threshold"]) == rows.predicted_lvsd).all()
    expected = {
        ("lvsd", "auc"): metrics.roc_auc_score(lvsd.true_lvsd, lvsd.lvsd),
        ("lvsd", "sensitivity"): metrics.recall_score(lvsd.true_lvsd, lvsd.predicted_lvsd),
        ("ef", "mae"): metrics.mean_absolute_error(ef.true_ef, ef.ef),
        ("grade", "accuracy"): metrics.accuracy_score(grade.true_grade, grade.grade),
        ("grade", "auc"): metrics.roc_auc_score(
            grade.true_grade, grade.filter(regex="^grade_"), multi_class="ovr"
        ),
        ("death", "c_index"): concordance_index_censored(truth.death == 1, truth.years, rows.death)[
            0
        ],
    }
    assert {(name, key): scores[name][key] for name, key in expected} == pytest.approx(expected)
    assert min(expected["lvsd", "auc"], expected["grade", "accuracy"]) > 0.85
    assert expected["ef", "mae"] < 4 and expected["death", "c_index"] > 0.65
    assert scores["lvsd"]["gain"]["intervals"]["auc"][0] > 0
    assert [*scores["ef"]["subgroups"]["recorded"]] == [str(year) for year in range(2015, 2021)]


def test_the_report_has_the_cohort_and_each_table_as_a_file(study):
    tables = {path.stem: read_csv(path) for path in (study.report / "tables").iterdir()}
    assert {*tables} == {
        "cohort",
        "scores",
        "subgroups",
        "calibration",
        "decision_curve",
        "kaplan_meier",
    }
    cohort, test = (
        {row["Cohort"]: row for row in tables["cohort"]},
        TABLE.loc[study.result.predictions.record],
    )
    assert cohort["Patients"]["Test"] == str(test.patient.nunique())
    assert cohort["lvsd: yes"]["Test"] == f"{test.lvsd.sum()} ({100 * test.lvsd.mean():.1f} %)"
    assert cohort["ef, missing"]["Test"].startswith(f"{test.ef.isna().sum()} ")
    auc = next(row for row in tables["scores"] if (row["of"], row["score"]) == ("5", "auc"))
    assert float(auc["value"]) == study.result.metrics["targets"]["death"]["at"]["5"]["auc"]
    page = (study.report / "report.html").read_text()
    assert all(
        text in page for text in ("a sensitivity of 90 %", "Kaplan-Meier", "What the ECG adds")
    )


def test_thresholds_come_from_validation_and_need_neither_its_records_nor_labels(
    study, cohort, tmp_path
):
    run = shutil.copytree(study.predictor.folder, tmp_path / "run")
    validation = ecgjax.evaluate(run, split="validation", specificity=0.8).metrics["targets"][
        "lvsd"
    ]
    assert 0.8 <= validation["specificity"] < 0.83
    hidden = ecgjax.evaluate(run, cohort.bare, tmp_path / "hidden", sensitivity=0.9)
    assert hidden.metrics is None and "the covariate device is missing" in " ".join(hidden.warnings)
    rows, threshold = hidden.predictions, study.result.metrics["targets"]["lvsd"]["threshold"]
    assert ((rows.lvsd >= threshold) == rows.predicted_lvsd).all()
    with pytest.raises(ecgjax.EcgjaxError, match="share between 0 and 1"):
        ecgjax.evaluate(run, sensitivity=90)


def test_the_baseline_is_scikit_learns_logistic_regression(study, cohort):
    setup = set_up(*load_recipe(str(cohort.recipe), STUDY), [cohort.records])
    rows = study.result.predictions.set_index("record")
    train = [name for name in setup.division.labelled if pd.notna(TABLE.lvsd[name])]
    x, new = (
        baseline_features(setup.task, setup.dataset.truth(n).people) for n in (train, rows.index)
    )
    expected = LogisticRegression(tol=1e-8).fit(x, TABLE.lvsd[train].astype(int)).predict_proba(new)
    np.testing.assert_allclose(rows.baseline_lvsd, expected[:, 1], atol=5e-3)


def test_hazards_recover_the_true_risk_under_heavy_censoring():
    rng, head = np.random.default_rng(0), Hazard(10, horizons=(1, 5))
    event, end = 6 * rng.weibull(1.4, 100_000), rng.uniform(0, 6, 100_000)
    logits = head.prior(np.column_stack([event < end, np.minimum(event, end)]))  # the likeliest
    np.testing.assert_allclose(
        head.activate(logits), 1 - np.exp(-((np.r_[1, 5] / 6) ** 1.4)), atol=0.006
    )
    members = rng.normal(-2, 1, (3, 4, 10)).astype(np.float32)
    np.testing.assert_allclose(
        head.activate(head.merge(members)), head.activate(members).mean(0), 1e-4
    )


def test_predict_embed_and_export_take_covariates_and_say_when_one_is_missing(
    cli, study, cohort, tmp_path
):
    predictor, rows = study.predictor, predictions_in(study.report)
    name = TABLE.loc[rows.index].creatinine.first_valid_index()
    expected, file = rows.loc[name, predictor.classes].astype(float), f"{name}.npz"

    def predicted(*arguments):
        (answer,) = json.loads(cli("predict", predictor.folder, *arguments, "--json").out)
        return [*answer["values"].values()], " ".join(answer["warnings"])

    for arguments in (
        [cohort.records / file],
        [cohort.bare / file, "--reference", cohort.records / "labels.csv"],
    ):
        values, warnings = predicted(*arguments)
        np.testing.assert_allclose(values, expected, rtol=1e-4)
        assert not re.search("covariate|not clear", warnings)
    values, warnings = predicted(cohort.bare / file)
    assert "the covariate creatinine is missing" in warnings and not np.allclose(values, expected)
    embedded = cli("embed", predictor.folder, cohort.bare / file, "--out", tmp_path / "e.npz")
    assert "the covariate device is missing" in embedded.err

    facts = TABLE.loc[name, ["age", "sex", "creatinine", "device"]].to_dict()
    record = replace(ecgjax.read_record(cohort.bare / file), covariates=facts)
    np.testing.assert_allclose(predictor.predict(record)[0], expected, rtol=1e-4)
    assert predictor.explain(record, "death_at_5").attribution.shape == record.signal.shape
    with pytest.warns(UserWarning, match="creatinine is far outside training's .* check its units"):
        predictor.predict(replace(record, covariates=facts | {"creatinine": 88}))

    cli("export", predictor.folder, "--out", tmp_path / "m.onnx")
    description, meta = read_json(tmp_path / "m.onnx.json"), []
    for x in description["covariates"]:  # as its steps say
        value = {"M": "male", "F": "female"}.get(facts[x["name"]], facts[x["name"]])
        if x["categories"]:
            meta += [
                (value == c) - share for c, share in zip(x["categories"], x["shares"], strict=True)
            ]
        else:
            meta += [(value - x["mean"]) / x["sd"], 0][: 1 + x["flags_missing"]]
    inputs = {"signal": predictor.inputs(record)[0], "meta": np.float32([meta])}
    (values,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, inputs)
    np.testing.assert_allclose(values[0], expected, rtol=1e-3)
    assert description["thresholds"][:2] == [predictor.thresholds[0], None]


def test_one_device_and_four_give_the_same_model_with_uneven_blanks(cohort, tmp_path):
    """With two examples on a device, many of them have no label of some target."""
    changes = sets("train.steps=6", "train.batch_size=8", "optimizer.name=sgd", "model.dropout=0")
    train = "train", cohort.recipe, "--data", cohort.records, *FLAGS, *changes, "--out"
    for devices in (1, 4):
        with started(*train, tmp_path / str(devices), devices=devices) as process:
            assert f"running on {devices} cpu" in ended(process)[1]
    assert_same_weights(*(stored_arrays(tmp_path / name) for name in "14"), atol=1e-5)


def test_each_known_label_counts_by_its_targets_weight(cohort):
    targets = {"lvsd": {"kind": "binary", "weight": 3}, "ef": "number"}
    setup = set_up(*load_recipe(str(cohort.recipe), {"targets": targets}), [cohort.records])
    batch = setup.task.labels(setup.dataset.truth(setup.division.labelled), setup.config.train)
    lvsd, ef = batch["label"].T
    outputs = np.tile(np.float32([0.3, 50]), (len(ef), 1))
    each = (
        metrics.log_loss(lvsd[lvsd == lvsd], expit(outputs[lvsd == lvsd, 0])),
        np.nanmean((ef - 50) ** 2) / np.nanvar(ef),
    )
    loss, gradient = jax.value_and_grad(lambda x: setup.task.objective.loss(x, batch)[0])(outputs)
    assert loss == pytest.approx(
        np.average(each * (batch["label"] == batch["label"]).mean(0), weights=[3, 1]), rel=1e-4
    )
    np.testing.assert_array_equal(gradient == 0, np.isnan(batch["label"]))


@pytest.mark.parametrize("model", ["ours", "lcnn"])
def test_covariates_are_learnt_on_a_frozen_trunk_that_had_none(problems, cohort, tmp_path, model):
    """The ECG says nothing of this outcome. LCNN has a hidden layer after the covariates'."""
    table = TABLE.assign(renal=(TABLE.creatinine * (1 + (TABLE.device == "Philips")) > 1.3) * 1)
    table.to_csv(tmp_path / "table.csv")
    pretrained = problems.trained("binary", model).folder
    changes = {"targets.renal": "binary", "covariates.columns": ["creatinine", "device"]}
    changes |= {"train.init_from": pretrained, "train.trunk_rate": 0, "data.label_columns": []}
    changes |= {"data.reference": tmp_path / "table.csv"}
    settings = problems.settings("binary", model) | changes
    run = Run.open(ecgjax.train(problems.recipe, cohort.bare, tmp_path / "run", settings).folder)
    assert run.best.info(run.best_step())["validation_renal_auc"] > 0.9
    before, after = (stored_arrays(folder, "best") for folder in (pretrained, run.folder))
    trunk = [name for name in before if not re.match(r"params\.(head|meta)", name)]
    for name in trunk:
        np.testing.assert_array_equal(after[name][: len(before[name])], before[name])


def test_a_changed_covariate_or_an_empty_study_is_refused(cli, study, cohort, tmp_path):
    run = shutil.copytree(study.predictor.folder, tmp_path / "run")
    train = "train", cohort.recipe, "--data", cohort.records, *FLAGS, "--out", run
    assert "already finished" in cli(*train).err
    TABLE.assign(creatinine=TABLE.creatinine * 88.4).to_csv(tmp_path / "other.csv")
    assert (
        "other records or labels" in cli(*train, "--reference", tmp_path / "other.csv", code=2).err
    )
    assert "[targets] is empty" in cli.fails(
        "train", "cohort", "--data", cohort.records, "--out", tmp_path / "a"
    )
    assert (
        "can use 480" in cli("data", "check", cohort.records, "--recipe", cohort.recipe, *FLAGS).out
    )


def test_a_two_class_run_takes_its_rare_class_as_positive_at_a_fixed_sensitivity(
    cli, problems, tmp_path
):
    run = problems.trained("binary").folder
    cli("evaluate", run, "--split", "validation", "--sensitivity", 0.7, "--out", tmp_path)
    screening, rows = read_json(tmp_path / "metrics.json")["screening"], predictions_in(tmp_path)
    assert (screening["positive"], 0.7 <= screening["sensitivity"] < 0.8) == ("slow", True)
    assert (
        (rows.slow >= np.float32(screening["threshold"])) == (rows.prediction == "slow")
    ).mean() > 0.97
    assert "two classes" in cli.fails(
        "evaluate", problems.trained("classes").folder, "--sensitivity", 0.7, "--out", tmp_path
    )
