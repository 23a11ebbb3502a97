"""One's own table, several labels per record, and normal against abnormal, end to end."""

import json
import shutil

import numpy as np
import pytest
from helpers import TINY, read_csv, read_json, sets
from scipy.special import expit
from sklearn import metrics

import ecgjax
from ecgjax.cli._main import run
from ecgjax.config._recipes import load_card
from ecgjax.runs._log import read_log

pytestmark = pytest.mark.slow
CLASSES = ["=wide", "irregular", "other"]
FINDINGS = {"LBBB": "=wide", "RBBB": "=wide", "PVC": "=wide;irregular", "AF": "irregular"}
MULTILABEL = [
    *TINY,
    *sets(
        "data.card=custom_multilabel", "train.class_weights=inverse_log", "train.monitor=micro_f1"
    ),
]


@pytest.fixture(scope="module")
def tagged(tmp_path_factory, simulated):
    folder = tmp_path_factory.mktemp("own")
    shutil.copytree(simulated, folder / "records")
    card = load_card("cpsc2018")
    lines, patients = ["record,labels,patient,split"], {}
    for path in sorted(folder.rglob("*.hea")):
        record = ecgjax.read_record(path)
        name = next(n for n, codes in card.classes.items() if record.labels[0] in (n, *codes))
        number = patients.setdefault(record.patient, len(patients))
        split = ("train", "train", "val", "test")[number % 4]
        lines.append(f"{path.name},{FINDINGS.get(name, 'other')},{record.patient},{split}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def members(tmp_path_factory, tagged):
    folders = [tmp_path_factory.mktemp("multilabel") for _ in range(2)]
    for seed, folder in enumerate(folders):
        assert (
            run(["train", *MULTILABEL, f"--set=seed={seed}", f"--data={tagged}", f"--out={folder}"])
            == 0
        )
    return folders


def table_of(tagged, split):
    rows = [row for row in read_csv(tagged / "labels.csv") if row["split"] == split]
    records = [ecgjax.read_record(tagged / "records" / row["record"]) for row in rows]
    return records, np.array([[c in row["labels"] for c in CLASSES] for row in rows])


def test_the_tables_split_and_classes_are_the_runs(cli, tagged, members):
    assert ecgjax.load(members[0]).classes == CLASSES
    split = read_json(members[0] / "split.json")
    for part, name in (("train", "train"), ("validation", "val"), ("test", "test")):
        assert [m["id"] for m in split[part]] == [r.name for r in table_of(tagged, name)[0]]
    assert (
        "already finished" in cli("train", *MULTILABEL, "--data", tagged, "--out", members[0]).err
    )


def test_thresholds_are_tuned_for_the_kept_weights_on_validation_records(tagged, members):
    predictor, (records, has) = ecgjax.load(members[0]), table_of(tagged, "val")
    probabilities = predictor.predict(records)
    assert not np.allclose(probabilities.sum(axis=1), 1, atol=0.01)
    expected = ecgjax.metrics.tune_thresholds(has, probabilities)
    np.testing.assert_allclose(predictor.thresholds, expected, atol=1e-3)


def test_an_ensembles_files_agree_with_scikit_learn(cli, tagged, members, tmp_path):
    assert "Exact match" in cli("evaluate", *members, "--out", tmp_path).out
    (records, has), predictors = table_of(tagged, "test"), list(map(ecgjax.load, members))
    probabilities = np.mean([predictor.predict(records) for predictor in predictors], axis=0)
    chosen = probabilities >= np.mean([predictor.thresholds for predictor in predictors], axis=0)
    written = [
        row["prediction"].removeprefix("'") for row in read_csv(tmp_path / "predictions.csv")
    ]
    assert written == [";".join(np.array(CLASSES)[row]) for row in chosen]

    scores = read_json(tmp_path / "metrics.json")
    assert [
        scores[key] for key in ("exact_match", "micro_f1", "macro_auc", "macro_auprc")
    ] == pytest.approx(
        [
            metrics.accuracy_score(has, chosen),
            metrics.f1_score(has, chosen, average="micro"),
            metrics.roc_auc_score(has, probabilities),
            metrics.average_precision_score(has, probabilities),
        ]
    )
    assert "Precision-recall curves" in (tmp_path / "report.html").read_text()

    both = ecgjax.Predictor(*(predictor._runs[0] for predictor in predictors))
    slices, meta = both.inputs(records[0])
    each = [expit(predictor.apply(predictor.variables, slices, meta)) for predictor in predictors]
    np.testing.assert_allclose(
        expit(both.apply(both.variables, slices, meta)), np.mean(each, 0), atol=1e-5
    )


def test_predict_gives_every_class_above_its_threshold(cli, tagged, members):
    files = sorted(tagged.rglob("*.hea"))[:9]
    thresholds = ecgjax.load(members[0]).thresholds
    for answer in json.loads(cli("predict", members[0], *files, "--json").out):
        assert answer["calibrated_probabilities"] not in (None, answer["probabilities"])
        pairs = zip(answer["probabilities"].items(), thresholds, strict=True)
        assert answer["classes"] == [name for (name, value), cut in pairs if value >= cut]


def test_mistakes_are_explained(cli, tagged, members, runs, tmp_path):
    out = "--out", tmp_path / "out"
    (tmp_path / "w.csv").write_text(",426783006\n426783006,1\n")
    assert "scores none of the run's classes" in cli.fails(
        "evaluate", members[0], "--weights", tmp_path / "w.csv", *out
    )
    assert "2 numbers for the 3 classes" in cli.fails(
        "train", *MULTILABEL, "--set=train.class_weights=[1,3]", "--data", tagged, *out
    )
    without_blocks = "chapman_redundancy", "--set=model.name=gru_v1"
    assert "no Blocks" in cli("train", *without_blocks, *out, code=2).err
    assert not out[1].exists()

    damaged = shutil.copytree(members[0], tmp_path / "damaged")
    for path in damaged.glob("checkpoints/best/*/info.json"):
        path.write_text(path.read_text().replace("thresholds", "x"))
    assert "lacks its thresholds" in cli.fails("evaluate", damaged, *out)


def test_labels_of_another_database_are_not_scored_as_negatives(cli, members, unseen, tmp_path):
    assert (
        "nothing is scored" in cli("evaluate", members[0], "--data", unseen, "--out", tmp_path).err
    )
    assert not (tmp_path / "metrics.json").exists()


def test_a_table_elsewhere_is_remembered_and_a_change_in_it_is_noticed(
    cli, tagged, simulated, tmp_path
):
    table, out = shutil.copy(tagged / "labels.csv", tmp_path / "mine.csv"), tmp_path / "run"
    cli("train", *MULTILABEL, "--data", simulated, "--reference", table, "--out", out)
    assert "other classes" not in cli("evaluate", out, "--out", tmp_path / "a").err
    table.write_text(table.read_text().replace(",irregular", ",other"))
    assert "other classes than at training" in cli("evaluate", out, "--out", tmp_path / "a").err


def test_the_lead_cnn_at_full_size_with_its_operating_points(cli, simulated, tmp_path):
    short = sets("data.card=normal_abnormal", "train.epochs=4", "train.batch_size=16")
    cli("train", "ccdd_lcnn", *short, "--data", simulated, "--out", tmp_path / "run")
    rates = dict.fromkeys(row.get("learning_rate") for row in read_log(tmp_path / "run"))
    np.testing.assert_allclose(list(filter(None, rates)), np.cumprod([0.02, 0.9405, 0.9405, 0.99]))

    printed = cli("evaluate", tmp_path / "run", "--split=all", "--out", tmp_path / "out").out
    assert "NPV at least 95%" in printed
    scores = read_json(tmp_path / "out/metrics.json")
    (cleared, flagged), (missed, caught) = scores["confusion"]
    assert scores["screening"]["specificity"] == cleared / (cleared + flagged)
    assert scores["screening"]["sensitivity"] == caught / (missed + caught)
    assert scores["screening"]["auc"] == pytest.approx(scores["macro_auc"])
