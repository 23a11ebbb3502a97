"""Paired differences between two results, and between an ablation's arms."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, TINY, read_csv, read_json, snapshot

ARMS = "--set=ablation.arms={a = {}, b = {optimizer.learning_rate = 0.001}}"
CLAIMS = '--set=ablation.claims=[{name="=rate", of="a", against="b"}, {name="vote", of="a"}]'


@pytest.fixture
def results(cli, runs, unseen, tmp_path):
    for name, run in zip("ab", runs, strict=False):
        cli("evaluate", run, "--data", unseen, "--out", tmp_path / name)
    return tmp_path / "a", tmp_path / "b"


def test_the_difference_is_that_of_the_scores_and_its_interval_that_of_drawn_patients(cli, results):
    found = json.loads(cli("compare", *results, "--json").out)
    a, b = (read_json(folder / "metrics.json") for folder in results)
    for key in ("accuracy", "macro_f1", "macro_auc"):
        assert found["scores"][key]["difference"] == pytest.approx(b[key] - a[key])
    assert found["scores"]["cpsc_f1"]["b"] == pytest.approx(b["cpsc"]["f1"])
    assert found["per_class"]["AF"]["auc"]["a"] == pytest.approx(a["per_class"]["AF"]["auc"])

    first, second = (pd.read_csv(folder / "predictions.csv") for folder in results)
    gain = 1 * (second.prediction == second.truth) - (first.prediction == first.truth)
    sums, counts = gain.groupby(first.patient).agg(["sum", "count"]).to_numpy().T
    picks = np.random.default_rng(5).integers(len(sums), size=(20_000, len(sums)))
    expected = np.percentile(sums[picks].sum(1) / counts[picks].sum(1), [2.5, 97.5])
    np.testing.assert_allclose(found["scores"]["accuracy"]["interval"], expected, atol=0.05)
    assert found["patients"] == len(sums) < found["n"]

    second[::-1].to_csv(results[1] / "predictions.csv", index=False, sep=";", decimal=",")
    assert json.loads(cli("compare", *results, "--json").out) == found
    assert "+0.000 (+0.000 to +0.000)" in cli("compare", results[0], results[0]).out


def test_what_cannot_be_compared_is_named(cli, results, tmp_path):
    rows, path = pd.read_csv(results[1] / "predictions.csv"), results[1] / "predictions.csv"
    changes = {
        f"1 only in {results[0]} ({rows.record[0]})": rows[1:],
        f"give {rows.record[0]}": rows.assign(truth=["STE", *rows.truth[1:]]),
        "run the evaluation again": rows.iloc[:, :-4],
        "'XYZ' is no class": rows.assign(prediction="XYZ"),
        "run `ecgjax score`": rows.assign(truth=""),
    }
    for message, changed in changes.items():
        changed.to_csv(path, index=False)
        assert message in cli.fails("compare", *results)
    assert "has no predictions.csv" in cli.fails("compare", results[0], tmp_path)


@pytest.mark.slow
def test_intervals_cover_the_truth_when_a_patients_records_agree():
    """With 150 repeats, the share itself has a standard error of 0.018."""
    command = [
        sys.executable,
        ROOT / "benchmarks/interval_coverage.py",
        "--repeats=150",
        "--records=4",
    ]
    shares = json.loads(subprocess.check_output(command))
    assert all(0.9 <= share <= 0.99 for share in shares["by patient"].values()), shares
    assert shares["by record"]["accuracy"] < 0.9


@pytest.mark.slow
def test_an_ablation_resumes_and_its_effects_are_those_of_its_trials(cli, simulated, tmp_path):
    out = tmp_path / "out"
    flags = "ablate", *TINY, ARMS, CLAIMS, "--set=ablation.seeds=[0,1]", "--data", simulated
    assert "1 of 4 trials have ended" in cli(*flags, "--out", out, "--trial=2").err
    assert "simulated test records" in cli(*flags, "--out", out).out
    rows = {(row["claim"], row["score"]): row for row in read_csv(out / "results.csv")}
    changes = []
    for seed in "01":
        pair = (out / f"trials/{arm}-seed{seed}/test" for arm in "ba")
        changes.append(json.loads(cli("compare", *pair, "--json").out)["scores"]["macro_auc"])
    rate_row = rows["'=rate", "macro_auc"]
    assert float(rate_row["difference"]) == pytest.approx(
        np.mean([x["difference"] for x in changes])
    )
    error = np.sqrt(sum(np.var([x[side] for x in changes], ddof=1) for side in "ab") / 2)
    assert float(rate_row["high"]) - float(rate_row["difference"]) >= 4.30 * error > 0

    members = (out / f"trials/a-seed{seed}" for seed in "01")
    cli("evaluate", *members, "--combine=vote", "--out", tmp_path / "vote")
    voted = read_json(tmp_path / "vote/metrics.json")["macro_f1"]
    assert float(rows["vote", "macro_f1"]["with"]) == pytest.approx(voted)

    before = snapshot(out)
    cli(*flags, "--out", out)
    assert snapshot(out) == before
    assert "holds a" in cli.fails(*flags, "--out", out, "--set=ablation.seeds=[0,2]")
    assert "same records" in cli.fails(*flags, "--list", "--set=ablation.arms.b.split.seed=1")


def test_a_format_1_ablation_and_its_evaluations_open(cli, tmp_path):
    stored = ROOT / "tests/stored/ablation_v1"
    out = shutil.copytree(stored, tmp_path / "out", ignore=shutil.ignore_patterns("results.csv"))
    cli("ablate", stored / "recipe.toml", "--out", out)
    ours, theirs = (pd.read_csv(folder / "results.csv") for folder in (out, stored))
    pd.testing.assert_frame_equal(ours, theirs)
