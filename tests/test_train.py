import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from filelock import FileLock
from helpers import CPSC, ROOT, TINY, read_json, snapshot
from orbax.checkpoint import v1 as orbax

from ecgjax.training._log import read_log


def final_state(run):
    arrays = orbax.load(run / "checkpoints/latest/40/arrays")
    return {name: array.tobytes() for name, array in arrays.items()}


def test_a_run_explains_itself(runs, simulated):
    manifest, split = read_json(runs[0] / "run.json"), read_json(runs[0] / "split.json")
    assert (manifest["format_version"], tuple(manifest["classes"])) == (1, CPSC)
    assert manifest["config"]["model"]["stem_size"] == [12, 12]  # a default, written out
    assert "jax" in manifest["versions"]
    ids = sorted(member["id"] for part in split.values() for member in part)
    assert ids == sorted(header.stem for header in simulated.glob("*.hea"))
    assert split == read_json(runs[1] / "split.json")  # `seed` does not move the split
    assert b"validation_loss" in next((runs[0] / "tensorboard").iterdir()).read_bytes()


def test_the_loss_falls_and_the_best_checkpoint_is_the_best_validation(runs):
    log = read_log(runs[0])
    losses = [row["loss"] for row in log if "loss" in row]
    assert len(losses) == 40
    assert np.mean(losses[-10:]) < np.mean(losses[:10]) - 0.1
    best = min((row for row in log if "validation_loss" in row), key=lambda r: r["validation_loss"])
    assert max(int(path.name) for path in (runs[0] / "checkpoints/best").iterdir()) == best["step"]


def test_a_killed_run_resumes_to_identical_weights(cli, runs, simulated, tmp_path):
    arguments = [*TINY, f"--data={simulated}", f"--out={tmp_path}"]
    with subprocess.Popen([sys.executable, ROOT / "train.py", *arguments]) as process:
        while not (tmp_path / "checkpoints/latest/10").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert "resuming at step" in cli("train", *arguments, "--set=train.workers=2").err
    assert final_state(tmp_path) == final_state(runs[0])
    assert read_log(tmp_path) == read_log(runs[0])


def test_a_damaged_latest_checkpoint_falls_back(cli, runs, simulated, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    shutil.rmtree(run / "checkpoints/latest/40/arrays")
    assert "going back to step 30" in cli("train", *TINY, "--data", simulated, "--out", run).err
    assert final_state(run) == final_state(runs[0])
    assert read_log(run) == read_log(runs[0])


def test_a_finished_run_is_left_alone_even_if_its_data_moved(cli, runs, simulated, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    moved = shutil.copytree(simulated, tmp_path / "moved")
    before = snapshot(run / "checkpoints")
    assert "already finished" in cli("train", *TINY, "--data", moved, "--out", run).err
    assert snapshot(run / "checkpoints") == before
    assert read_json(run / "run.json")["data"] == [str(moved)]


def test_nothing_is_overwritten(cli, runs, simulated, unseen, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    before = snapshot(tmp_path)
    same = ["train", *TINY, "--data", simulated]
    assert "seed = 0, not 5" in cli.fails(*same, "--out", run, "--set=seed=5")
    assert "other records" in cli.fails("train", *TINY, "--data", unseen, "--out", run)
    assert "not empty" in cli.fails(*same, "--out", tmp_path)
    with FileLock(run / ".lock"):
        assert "another job" in cli.fails(*same, "--out", run)
    assert snapshot(tmp_path) == before

    shutil.rmtree(run / "checkpoints/latest")
    before = snapshot(run / "checkpoints")
    assert "no checkpoint to resume from" in cli(*same, "--out", run, code=2).err
    assert snapshot(run / "checkpoints") == before


def test_folders_with_unusual_names(cli, tmp_path, monkeypatch):
    odd = tmp_path / "lr[0] a@2 {x} 100% 心"
    monkeypatch.setenv("ECGJAX_CACHE", str(odd / "cache"))
    cli("train", *TINY, "--set=train.steps=1", "--set=data.simulate=9", "--out", odd / "run")
    shutil.rmtree(odd / "cache")  # the simulated patients are made again
    cli("evaluate", odd / "run", "--out", odd / "out")
    assert read_json(odd / "out/metrics.json")["n"] == len(
        read_json(odd / "run/split.json")["test"]
    )


def test_early_stopping_ends_the_run(cli, simulated, tmp_path):
    settings = ["train.patience=1", "train.eval_every=1", "optimizer.learning_rate=0.5"]
    cli("train", *TINY, "--data", simulated, "--out", tmp_path, *(f"--set={s}" for s in settings))
    losses = [row["validation_loss"] for row in read_log(tmp_path) if "validation_loss" in row]
    assert len(losses) < 40
    assert np.argmin(losses) == len(losses) - 2


def test_a_diverging_run_stops(cli, simulated, tmp_path):
    rate = "--set=optimizer.learning_rate=1e30"
    result = cli("train", *TINY, rate, "--data", simulated, "--out", tmp_path, code=2)
    assert "not finite" in result.err.splitlines()[-1]
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("train.stesp=1", "did you mean 'train.steps'"),
        ("model.dropuot=0.1", "did you mean 'model.dropout'"),
        ("model.num_classes=3", "comes from the card"),
        ("train.batch_size=7", "set it to 8"),
        ("preprocess.leads=[I,V7]", "lead V7 is missing"),
        ("data.card=chapman", "no usable records"),
        ("split.folds=50", "too few for 50 folds"),
    ],
)
def test_bad_settings_leave_no_run(cli, unseen, tmp_path, setting, message):
    out = tmp_path / "run"
    assert message in cli.fails("train", *TINY, "--set", setting, "--data", unseen, "--out", out)
    assert not out.exists()


def test_bad_folders(cli, tmp_path):
    train = ["train", "chapman_rhythm", "--out", tmp_path / "run"]
    assert "--data PATH" in cli.fails(*train)
    assert "nowhere: no such folder" in cli.fails(*train, "--data", tmp_path / "nowhere")
    assert f"{tmp_path}: no usable records" in cli.fails(*train, "--data", tmp_path)
    (tmp_path / "a.hea").write_text("hello")
    assert "a.hea: line 1" in cli.fails(*train, "--data", tmp_path)
