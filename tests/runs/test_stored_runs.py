"""Runs that releases have written must open for ever. Never regenerate tests/stored."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from annotated_beats import recording
from helpers import LEADS, ROOT, assert_same_weights, read_csv, read_json, sets, stored_arrays

import ecgjax
from ecgjax.runs._log import read_log
from ecgjax.runs._run import Run
from ecgjax.training._program import jit_init, knobs_of, program_of

VERSION_1 = ROOT / "tests/stored/run_v1"
SWEEP = ROOT / "tests/stored/sweep_v1"  # its trials are runs of format 2
SIGNAL = np.sin(np.arange(7000)[:, None] / 500 * np.arange(5, 17)) ** 9
RECORD = ecgjax.Record(SIGNAL, 500, LEADS, 70, "female")
SMALL = sets(
    *("model.widths=[2]", "model.kernel_size=8", "model.stem_size=[4,12]"),
    *("train.steps=2", "train.batch_size=2"),
)


def test_format_1_predicts_what_it_did():
    expected = [
        0.184083,
        0.063549,
        0.253461,
        0.050299,
        0.327266,
        0.095441,
        0.010248,
        0.005247,
        0.010406,
    ]
    np.testing.assert_allclose(ecgjax.load(VERSION_1).predict([RECORD])[0], expected, atol=1e-5)


def test_format_1_has_what_resuming_needs():
    run = Run.open(VERSION_1)
    init = jit_init(program_of(run.config, run.model, run.task))
    assert run.latest.load(2, init.eval_shape(knobs_of(run.config, run.model))).step == 2
    assert (run.selection(2).validated, len(run.parts.train)) == (2, 9)


@pytest.mark.slow
def test_an_unfinished_format_1_run_ends_as_it_would_have(cli, tmp_path):
    stored = ROOT / "tests/stored/run_v1_sgd"
    run = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("4"))
    settings = sets(
        *("model.widths=[2]", "model.kernel_size=8", "model.stem_size=[4,12]", "data.simulate=9"),
        *("optimizer.name=sgd", "optimizer.learning_rate=0.1", "train.monitor=last"),
        *("train.steps=4", "train.eval_every=2", "train.batch_size=2"),
    )
    assert "resuming at step 2" in cli("train", "demo", *settings, "--out", run).err
    assert_same_weights(stored_arrays(run), stored_arrays(stored), atol=1e-5)
    assert [row["step"] for row in read_log(run)] == [1, 2, 2, 3, 4, 4]
    assert Run.open(run).manifest.draws == 1  # for the next time that it resumes


@pytest.mark.slow
def test_a_format_1_sweep_predicts_what_it_did_and_resumes(cli, tmp_path):
    expected = [0.11892, 0.03378, 0.12711, 0.09327, 0.25315, 0.17123, 0.03211, 0.09387, 0.07655]
    np.testing.assert_allclose(ecgjax.load(SWEEP).predict(RECORD)[0], expected, atol=2e-5)

    out = shutil.copytree(SWEEP, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv"))
    settings = sets(
        *("model.widths=[2]", "model.kernel_size=8", "model.stem_size=[4,12]", "data.simulate=9"),
        *("train.steps=2", "train.batch_size=2", "train.ema_decay=0.5", "optimizer.clip_norm=1"),
    )
    cli("sweep", "demo", *settings, "--set=sweep.factors.seed=[0,1]", "--out", out)
    assert read_csv(out / "results.csv") == read_csv(SWEEP / "results.csv")
    trial = out / "trials/row01-fold0"
    assert "already finished" in cli("train", "demo", *settings, "--out", trial).err


def test_a_format_2_sweep_of_blocks_predicts_what_it_did_and_resumes(cli, tmp_path):
    stored = ROOT / "tests/stored/sweep_v2"
    expected = [0.14353, 0.07618, 0.06927, 0.06327, 0.08131, 0.17726, 0.15582, 0.11979, 0.11358]
    np.testing.assert_allclose(ecgjax.load(stored).predict(RECORD)[0], expected, atol=2e-5)

    out = shutil.copytree(stored, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv"))
    settings = sets(
        *("model.name=block_resnet", "preprocess.slicing=block", "preprocess.block_slices=2"),
        *("data.simulate=9", "sweep.rows=[{seed=1}]"),
    )
    cli("sweep", "demo", *SMALL, *settings, "--out", out)
    assert read_csv(out / "results.csv") == read_csv(stored / "results.csv")


def test_a_format_1_lead_study_and_its_multilabel_run_of_format_3(cli, tmp_path):
    stored = ROOT / "tests/stored/leads_v1"
    predictor = ecgjax.load(stored / "trials/dse_resnet-case1")
    expected = [0.68378, 0.38711, 0.57888, 0.56397, 0.88816, 0.78436, 0.33116, 0.18128, 0.42595]
    np.testing.assert_allclose(predictor.predict(RECORD)[0], expected, atol=2e-5)
    np.testing.assert_allclose(predictor.thresholds[:3], [0.60991, 0.43262, 0.54639], atol=1e-5)

    out = shutil.copytree(stored, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv"))
    settings = sets(
        *("data.simulate=45", "data.card=custom_multilabel", "split.validation=0.65"),
        'lead_study.cases=[["V1"]]',
    )
    cli("leads", "demo", *SMALL, *settings, "--out", out)
    assert read_csv(out / "results.csv") == read_csv(stored / "results.csv")


@pytest.mark.slow
def test_a_format_4_beat_classifier_sees_the_context_that_it_was_trained_on():
    analyzer = ecgjax.Analyzer(360, ["II", "V1"], ROOT / "tests/stored/beats_v4")
    beats = analyzer.feed(recording(seconds=20)[0]) + analyzer.finish()
    expected = [[0.7362, 0.0077, 0.2054, 0.0506], [0.5659, 0.081, 0.2273, 0.1259]]
    found = [list(beats[index].probabilities.values()) for index in (6, 13)]
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.slow
def test_a_format_4_denoiser_gives_what_it_did():
    denoiser = ecgjax.Denoiser(360, 2, ROOT / "tests/stored/denoiser_v4")
    clean = denoiser.feed(recording(seconds=20)[0])[170:190:4, 0]
    np.testing.assert_allclose(clean, [-0.1332, 0.1634, 0.9439, 0.8874, 0.0086], atol=2e-4)


@pytest.mark.slow
def test_a_format_5_run_predicts_what_it_did_and_ends_as_it_would_have(cli, tmp_path):
    stored = ROOT / "tests/stored/run_v5"
    expected = [0.15114, 0.1258, 0.13061, 0.1695, 0.08794, 0.12079, 0.09258, 0.06668, 0.05496]
    np.testing.assert_allclose(ecgjax.load(stored).predict(RECORD)[0], expected, atol=2e-5)

    run = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("4"))
    settings = sets(
        *("data.card=cpsc2018", "data.simulate=9", "model.widths=[2,2]", "optimizer.name=sgd"),
        *("train.steps=4", "train.eval_every=2", "train.batch_size=2"),
    )
    assert "resuming at step 2" in cli("train", "chapman_fast", *settings, "--out", run).err
    assert_same_weights(stored_arrays(run), stored_arrays(stored), atol=1e-5)


@pytest.mark.slow
def test_a_format_6_regression_with_its_own_model_predicts_and_ends_as_it_would_have(tmp_path):
    stored = ROOT / "tests/stored/run_v6"
    assert ecgjax.load(stored, trust_code=True).predict(RECORD)[0] == pytest.approx(53.7348, 1e-4)

    run = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("4"))
    settings = {
        "data": {"card": "cpsc2018", "simulate": 9},
        "train": {"steps": 4, "eval_every": 2, "batch_size": 2},
        "model.name": f"{shutil.copy(stored / 'model.py', tmp_path / 'net.py')}:Net",
    }
    ecgjax.train("ptbxl_age", out=run, set=settings)
    heads = {name: array for name, array in stored_arrays(stored).items() if ".head." in name}
    assert_same_weights(stored_arrays(run), heads, atol=1e-5)


@pytest.mark.parametrize(
    ("command", "name", "setting"),
    [
        ("sweep", "sweep_v5", "sweep.rows=[{seed=1}]"),
        ("leads", "leads_v4", 'lead_study.cases=[["V1"]]'),
    ],
)
def test_a_format_5_sweep_and_a_format_4_lead_study_resume(cli, tmp_path, command, name, setting):
    stored = ROOT / "tests/stored" / name
    out = shutil.copytree(stored, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv"))
    cli(command, "demo", *SMALL, *sets("data.simulate=9", setting), "--out", out)
    assert read_csv(out / "results.csv") == read_csv(stored / "results.csv")


def resumed(name, data, tmp_path, monkeypatch):
    """Its last two steps are taken again."""
    stored = ROOT / "tests/stored" / name
    run = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("4"))
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "code"))
    ecgjax.train("recipe.toml", data, run)
    assert_same_weights(stored_arrays(run), stored_arrays(stored), atol=1e-5)
    return run


@pytest.mark.parametrize(
    ("name", "expected"), [("blanks_v6", [0.55962, 0.43264]), ("run_v7", [0.57704, 0.43551])]
)
def test_blank_labels_stay_0_in_format_6_and_unknown_in_format_7(
    problems, tmp_path, monkeypatch, name, expected
):
    """One recipe and table, with a user's model and loss."""
    run = resumed(name, problems.sines, tmp_path, monkeypatch)
    for folder in (ROOT / "tests/stored" / name, run):
        found = ecgjax.load(folder, trust_code=True).predict(RECORD)[0]
        np.testing.assert_allclose(found, expected, atol=2e-5)


def test_a_format_6_beat_classifier_keeps_its_boost_and_the_order_of_its_classes(
    problems, tmp_path, monkeypatch
):
    run = resumed("beats_v6", problems.data("beats"), tmp_path, monkeypatch)
    signal = recording(seconds=20)[0]
    signal[3600:] += np.random.default_rng(0).normal(0, 0.2, signal[3600:].shape).astype("f")
    for folder in (ROOT / "tests/stored/beats_v6", run):
        analyzer = ecgjax.Analyzer(360, ["MLII", "V1"], folder)
        beats = analyzer.feed(signal) + analyzer.finish()
        found = [beats[index].probabilities["N"] for index in (1, 16, 22)]
        np.testing.assert_allclose(found, [0.3324, 0.475, 0.5837], atol=5e-4)


@pytest.mark.parametrize(("command", "name"), [("sweep", "sweep_v6"), ("ablate", "ablation_v2")])
def test_a_regressions_format_6_sweep_and_format_2_ablation_resume(cli, tmp_path, command, name):
    stored = ROOT / "tests/stored" / name
    out = shutil.copytree(stored, tmp_path / "out", ignore=shutil.ignore_patterns("results.csv"))
    cli(command, stored / "recipe.toml", "--out", out)
    pd.testing.assert_frame_equal(*(pd.read_csv(x / "results.csv") for x in (out, stored)))


def test_a_format_2_evaluation_keeps_its_unknown_labels(cli):
    stored = ROOT / "tests/stored/run_v7/test"
    found = json.loads(cli("compare", stored, stored, "--json").out)["per_class"]
    for name, row in read_json(stored / "metrics.json")["per_class"].items():
        assert found[name]["auc"]["n"] == row["n_known"] < 23
        assert found[name]["auc"]["a"] == pytest.approx(row["auc"])


@pytest.mark.slow
def test_a_format_1_cross_validation_of_outcomes_predicts_and_is_scored_again(cli, tmp_path):
    stored = ROOT / "tests/stored/crossvalidation_v1"
    expected = [0.65934, 43.925, 0.54725, 0.45275, 0.035909, 0.051617]
    np.testing.assert_allclose(ecgjax.load(stored).predict(RECORD)[0], expected, rtol=2e-4)
    out = shutil.copytree(
        stored, tmp_path / "out", ignore=shutil.ignore_patterns("predictions.csv")
    )
    table = "--reference", stored / "cohort.csv"
    assert (
        "trial"
        not in cli("crossvalidate", stored / "recipe.toml", *table, "--folds=2", "--out", out).err
    )
    pd.testing.assert_frame_equal(
        *(pd.read_csv(x / "predictions.csv") for x in (out, stored)), rtol=1e-3
    )
    assert "death by 2" in cli("compare", stored, out).out
