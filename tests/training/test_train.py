import gzip
import shutil

import numpy as np
import pytest
from helpers import CPSC, TINY, log_of, read_json, sets, snapshot, stored_arrays

from ecgjax.runs._log import read_log
from ecgjax.runtime._lock import locked


def test_a_run_explains_itself(runs, simulated):
    manifest, split = read_json(runs[0] / "run.json"), read_json(runs[0] / "split.json")
    assert (manifest["format_version"], tuple(manifest["classes"])) == (7, CPSC)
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
    with locked(run):
        assert "another job" in cli.fails(*same, "--out", run)
    assert snapshot(tmp_path) == before

    shutil.rmtree(run / "checkpoints/latest")
    before = snapshot(run / "checkpoints")
    assert "no checkpoint to resume from" in cli(*same, "--out", run, code=2).err
    assert snapshot(run / "checkpoints") == before


@pytest.mark.slow
def test_folders_with_unusual_names(cli, tmp_path, monkeypatch):
    odd = tmp_path / "lr[0] a@2 {x} 100% 心"
    monkeypatch.setenv("ECGJAX_CACHE", str(odd / "cache"))
    cli("train", *TINY, "--set=train.steps=1", "--set=data.simulate=9", "--out", odd / "run")
    shutil.rmtree(odd / "cache")  # the simulated patients are made again
    cli("evaluate", odd / "run", "--out", odd / "out")
    assert read_json(odd / "out/metrics.json")["n"] == len(
        read_json(odd / "run/split.json")["test"]
    )


@pytest.mark.slow
def test_early_stopping_ends_the_run(cli, simulated, tmp_path):
    settings = ["train.patience=1", "train.eval_every=1", "optimizer.learning_rate=0.5"]
    cli("train", *TINY, "--data", simulated, "--out", tmp_path, *sets(*settings))
    losses = [row["validation_loss"] for row in read_log(tmp_path) if "validation_loss" in row]
    assert len(losses) < 40
    assert np.argmin(losses) == len(losses) - 2


@pytest.mark.slow
def test_the_plateau_schedule_follows_the_validations(cli, simulated, tmp_path):
    settings = sets(
        *("optimizer.schedule=plateau", "optimizer.decay=0.5", "optimizer.decay_patience=2"),
        *("optimizer.learning_rate=0.5", "optimizer.warmup=0", "train.eval_every=2"),
    )
    cli("train", *TINY, *settings, "--data", simulated, "--out", tmp_path)
    rate, best, waited = 0.5, np.inf, 0
    for row in read_log(tmp_path):
        if "loss" in row:
            assert row["learning_rate"] == rate
            continue
        waited = 0 if row["validation_loss"] < best else waited + 1
        best = min(best, row["validation_loss"])
        if waited == 2:
            rate, waited = rate / 2, 0
    assert rate < 0.5


def test_a_run_starts_from_anothers_weights_with_a_new_head(cli, runs, simulated, tmp_path):
    donor, run = shutil.copytree(runs[0], tmp_path / "donor"), tmp_path / "run"
    (tmp_path / "two.toml").write_text(
        'title = "Two"\n[classes]\nwide = ["LBBB", "RBBB"]\nnarrow = ["Normal", "AF", "STD"]\n'
    )
    command = ["train", *TINY, "--data", simulated, "--out", run]
    command += sets(f"train.init_from={donor}", f"data.card={tmp_path / 'two.toml'}")
    command += sets("optimizer.learning_rate=1e-9", "train.steps=1", "split.seed=1")
    assert "has params.block1" in cli.fails(*command, "--set=model.kernel_size=3")
    assert "were seen by the run in train.init_from" in cli(*command).err

    before, after = stored_arrays(donor, "best"), stored_arrays(run, "best")
    assert (before["params.head.bias"].shape, after["params.head.bias"].shape) == ((9,), (2,))
    for name in before:
        if name.startswith("params.") and ".head." not in name:
            np.testing.assert_allclose(after[name], before[name], atol=1e-7)

    split = read_json(donor / "split.json")
    seen = {member["patient"] for member in split["train"] + split["validation"]}
    shutil.rmtree(donor)
    assert "already finished" in cli(*command).err
    cli("evaluate", run, "--out", tmp_path / "out")
    leaked = [m["id"] for m in read_json(run / "split.json")["test"] if m["patient"] in seen]
    assert read_json(tmp_path / "out/metrics.json")["trained_on"] == leaked != []


def test_the_profiler_traces_steps_and_changes_nothing(cli, runs, simulated, tmp_path):
    cli("train", *TINY, "--set=train.profile=true", "--data", simulated, "--out", tmp_path)
    (trace,) = tmp_path.glob("tensorboard/plugins/profile/*/perfetto_trace.json.gz")
    assert b"PjitFunction(step)" in gzip.decompress(trace.read_bytes())
    assert log_of(tmp_path) == log_of(runs[0])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("train.stesp=1", "did you mean 'train.steps'"),
        ("model.dropuot=0.1", "did you mean 'model.dropout'"),
        ("model.num_classes=3", "comes from the card"),
        ("train.batch_size=7", "set it to 8"),
        ("train.accumulate=3", "set it to 12"),
        ("train.init_from=nowhere", "train.init_from: nowhere: no such run folder"),
        ("preprocess.leads=[I,V7]", "lead V7 is missing"),
        ("data.card=chapman", "too few for training"),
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
