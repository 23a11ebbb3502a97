"""Sweeps, ablations, comparisons, exports and ensembles, beyond classifying records."""

import json
import shutil

import numpy as np
import onnxruntime
import pytest
import wfdb
from annotated_beats import recording, write_signal
from helpers import read_csv, read_json, sets

import ecgjax
from ecgjax.runs._run import Run

SCORES = {
    "regression": "mae",
    "beats": "macro_f1",
    "segmentation": "macro_f1",
    "denoising": "snr_db",
}
RATES = [0.01, 1e-6]


def flags(problems, task, **changes):
    settings = problems.settings(task) | changes
    each = sets(*(f"{key}={json.dumps(value)}" for key, value in settings.items()))
    return problems.recipe, *each, "--data", problems.data(task)


def score_of(folder, task):
    metrics = read_json(folder / "metrics.json")
    if task != "denoising":
        return metrics[SCORES[task]]
    rows = next(iter(metrics["denoising"].values()))
    return np.mean([row["snr_db"] for row in rows if row["mix"] == "mean"])


@pytest.mark.parametrize("task", SCORES)
def test_a_sweep_gives_an_ensemble(problems, cli, tmp_path, task):
    out, key = tmp_path / "sweep", SCORES[task]
    command = "sweep", *flags(problems, task), "--out", out
    assert "cannot be a factor" in cli.fails(*command, "--set=sweep.factors.split.seed=[0,1]")
    cli(*command, "--set=sweep.factors.seed=[0,1]")
    rows = read_csv(out / "results.csv")
    for row in rows:
        run = Run.open(out / row["run"])
        assert float(row[f"validation_{key}"]) == run.best.info(150)[f"validation_{key}"]
    assert f"{key}_range" in read_csv(out / "ranges.csv")[0]
    assert ecgjax.evaluate(out).metrics["n"] > 0

    record = ecgjax.Record(recording(seed=9, seconds=12)[0], 360, ["MLII", "V1"])
    uses = {
        "segmentation": lambda run: ecgjax.load(run).segment(record),
        "denoising": lambda run: ecgjax.Denoiser(360, 2, run).feed(record.signal),
    }
    if use := uses.get(task):
        first, second = (use(out / row["run"]) for row in rows)
        assert np.abs(first - second).max() > 0.01
        np.testing.assert_allclose(use(out), (first + second) / 2, atol=1e-5)


@pytest.mark.parametrize("task", SCORES)
def test_an_ablation_and_compare_give_the_evaluations_scores(problems, cli, tmp_path, task):
    design = sets(
        "ablation.arms={fast = {}, still = {optimizer.learning_rate = 1e-6}}",
        'ablation.claims=[{name = "learning", of = "fast", against = "still"}]',
        "ablation.seeds=[0,1]",
    )
    cli("ablate", *flags(problems, task), *design, "--out", tmp_path)
    row = next(row for row in read_csv(tmp_path / "results.csv") if row["score"] == SCORES[task])
    tests = {
        arm: [tmp_path / f"trials/{arm}-seed{n}/test" for n in "01"] for arm in ("fast", "still")
    }
    for side, arm in (("with", "fast"), ("without", "still")):
        assert float(row[side]) == pytest.approx(np.mean([score_of(x, task) for x in tests[arm]]))
    assert (float(row["difference"]) < 0) == (task == "regression")

    pair = tests["still"][0], tests["fast"][0]
    found = json.loads(cli("compare", *pair, "--json").out)["scores"][SCORES[task]]
    assert [found["a"], found["b"]] == pytest.approx([score_of(x, task) for x in pair])
    assert found["interval"][0] - 1e-6 <= found["difference"] <= found["interval"][1] + 1e-6
    assert "B less A" in cli("compare", *pair).out


def test_what_makes_no_sense_for_a_task_is_refused(problems, cli, tmp_path):
    vote = sets("ablation.arms={a = {}}", 'ablation.claims=[{name = "vote", of = "a"}]')
    assert "without `against`" in cli.fails(
        "ablate", *flags(problems, "regression"), *vote, "--list"
    )
    for task in ("regression", "segmentation"):
        ecgjax.evaluate(problems.trained(task), out=tmp_path / task)
    assert "compare one task" in cli.fails("compare", *sorted(tmp_path.iterdir()))

    slower = problems.train(
        "segmentation", tmp_path / "run", {"preprocess.fs": 80, "train.steps": 1}
    )
    both = ecgjax.load(problems.trained("segmentation").folder, slower.folder)
    with pytest.raises(ecgjax.EcgjaxError, match=r"another preprocess\.fs"):
        both.segment(ecgjax.Record(recording(seconds=5)[0], 360, ["MLII", "V1"]))


def test_a_segmenter_is_exported(problems, cli, tmp_path):
    run = problems.trained("segmentation")
    cli("export", run.folder, "--out", tmp_path / "m.onnx")
    signal = recording(fs=90, seconds=5)[0][:192].reshape(3, 64, 2) + np.float32(0.3)
    logits, probabilities = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(
        None, {"signal": signal}
    )
    np.testing.assert_allclose(logits, run.apply(run.variables, signal), atol=1e-4)
    np.testing.assert_allclose(probabilities.sum(axis=3), 1, atol=1e-5)
    assert read_json(tmp_path / "m.onnx.json")["classes"] == ["none", "beat", "noise"]


def test_the_boost_of_normal_beats_is_a_key_and_the_same_in_analysis_and_evaluation(
    problems, tmp_path
):
    signal = recording(seed=7)[0]
    signal[3600:] += np.random.default_rng(0).normal(0, 0.2, signal[3600:].shape).astype("f")
    run, found = shutil.copytree(problems.trained("context").folder, tmp_path / "run"), {}
    for boost in (0, 8):
        problems.train("context", run, {"beats.normal_boost": boost})
        problems.train("context", run)  # which leaves the key as it is
        analyzer = ecgjax.Analyzer(360, ["MLII", "V1"], run)
        beats = analyzer.feed(signal) + analyzer.finish()
        write_signal(data := tmp_path / f"data{boost}", "a", signal)
        wfdb.wrann(
            "a", "atr", np.array([b.sample for b in beats]), ["N"] * len(beats), write_dir=str(data)
        )
        evaluated = ecgjax.evaluate(run, data).predictions.N.to_numpy(float)
        normal = np.array([[beat.probabilities["N"] for beat in beats], evaluated]).clip(
            1e-30, 1 - 1e-6
        )
        found[boost] = np.log(normal / (1 - normal))
    analysed, evaluated = (found[8] - found[0])[:, (found[0] < 8).all(axis=0)]
    assert analysed.min() < 0.1 and 1.5 < analysed.max() < np.log(9.01)
    assert np.median(np.abs(analysed - evaluated)) < 0.05
