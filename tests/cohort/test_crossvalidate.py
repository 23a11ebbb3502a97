"""Cross-validation predicts every record by a run that never saw its patient."""

import json
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from cohorts import cohort_table
from helpers import read_json, sets, snapshot
from sklearn.metrics import roc_auc_score

import ecgjax
from ecgjax.runs._members import open_members

pytestmark = pytest.mark.slow
TABLE = cohort_table().set_index("record")
BINARY = sets("targets.lvsd=binary", "covariates.columns=[creatinine]")


def test_folds_resume_pool_their_predictions_and_make_an_ensemble(cli, cohort, tmp_path):
    out, split = tmp_path / "cv", sets("split.column=site", "split.test_values=B")
    command = (
        "crossvalidate",
        cohort.recipe,
        "--data",
        cohort.records,
        *BINARY,
        *split,
        "--out",
        out,
    )
    assert "1 of 3 trials have ended" in cli(*command, "--folds", 3, "--trial", 1).err
    assert "cross-validation has not finished" in cli.fails(
        "predict", out, cohort.records / "r0.npz"
    )
    assert "--folds = 3, not 4" in cli.fails(*command, "--folds", 4)
    trained = snapshot(out / "trials")
    cli(*command, "--folds", 3, "--sensitivity", 0.9)
    assert trained.items() <= snapshot(out / "trials").items()

    rows, scores = (
        pd.read_csv(out / "predictions.csv", index_col="record"),
        read_json(out / "metrics.json"),
    )
    known = TABLE[TABLE.lvsd.notna()]
    assert sorted(rows.index) == sorted(known.index[known.site == "A"]) and not scores["trained_on"]
    lvsd = scores["targets"]["lvsd"]
    assert (
        lvsd["auc"] == pytest.approx(roc_auc_score(rows.true_lvsd, rows.lvsd))
        and lvsd["auc"] > 0.85
    )
    predictor = ecgjax.load(out)
    for fold, (run, member) in enumerate(zip(open_members(out), predictor.members, strict=True)):
        tested = rows[rows.fold == fold]
        assert {m.patient for m in (*run.parts.train, *run.parts.validation)} == {*rows.patient} - {
            *tested.patient
        }
        assert lvsd["subgroups"]["fold"][str(fold)]["auc"] == pytest.approx(
            roc_auc_score(tested.true_lvsd, tested.lvsd)
        )
        name = TABLE.creatinine[tested.index].first_valid_index()
        record = ecgjax.read_record(cohort.records / f"{name}.npz")
        assert member.predict(record).item() == pytest.approx(tested.lvsd[name], rel=1e-4)

    external = ecgjax.evaluate(out)
    assert sorted(external.predictions.record) == sorted(known.index[known.site == "B"])
    assert not external.metrics["trained_on"]
    cli("export", out, "--out", tmp_path / "m.onnx")  # whose members scale creatinine differently
    signal, meta = predictor.inputs(record)
    (values,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(
        None, {"signal": signal, "meta": meta}
    )
    np.testing.assert_allclose(values, predictor.predict(record), rtol=1e-3)
    compared = json.loads(
        cli("compare", out, shutil.copytree(out, tmp_path / "copy"), "--json").out
    )
    assert compared["per_target"]["lvsd"]["auc"]["a"] == pytest.approx(lvsd["auc"])


def test_with_labels_shuffled_among_patients_the_interval_holds_chance(cohort, tmp_path):
    """A patient's records are alike, so a split by record would learn each patient's label."""
    patients = TABLE.patient.unique()
    labels = dict(
        zip(patients, np.random.default_rng(0).permutation(len(patients)) % 3 == 0, strict=True)
    )
    TABLE.assign(lvsd=TABLE.patient.map(labels)).to_csv(tmp_path / "shuffled.csv")
    changes = {
        "targets.lvsd": "binary",
        "covariates.columns": ["creatinine"],
        "data.reference": tmp_path / "shuffled.csv",
    }
    result = ecgjax.crossvalidate(cohort.recipe, cohort.bare, tmp_path / "cv", changes, folds=3)
    low, high = result.metrics["targets"]["lvsd"]["intervals"]["auc"]
    assert low < 0.5 < high < 0.62 and len(result.predictions) == len(TABLE)


@pytest.mark.parametrize(
    ("task", "score", "least"), [("multilabel", "macro_auc", 0.9), ("regression", "r", 0.8)]
)
def test_classifiers_and_regressions_are_cross_validated_too(
    cli, problems, tmp_path, task, score, least
):
    goal = {"specificity": 0.8} if task == "multilabel" else {}
    result = ecgjax.crossvalidate(
        problems.recipe, problems.sines, tmp_path, problems.settings(task), 2, **goal
    )
    assert result.metrics[score] > least and not result.metrics["trained_on"]
    assert result.predictions.record.is_unique and {*result.predictions.fold} == {0, 1}
    assert sum(x["n"] for x in result.metrics["subgroups"]["fold"].values()) == result.metrics["n"]
    compared = json.loads(cli("compare", tmp_path, tmp_path, "--json").out)
    assert compared["scores"][score]["a"] == pytest.approx(result.metrics[score])
