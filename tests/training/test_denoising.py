"""Noise mixes, denoising networks and their evaluation."""

import shutil
from functools import partial

import jax
import numpy as np
import optax
import pytest
from annotated_beats import recording, write_signal
from helpers import read_csv, read_json, sets

from ecgjax import read_record
from ecgjax.models import create, names
from ecgjax.nn._mode import Mode
from ecgjax.signal._classical import BASELINES
from ecgjax.signal._filters import band_pass
from ecgjax.simulate._noise import Noise, scaled_to, snr_db
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._per_sample import Signal
from ecgjax.training import init_state, make_step
from ecgjax.training._step import take_step

KEY = jax.random.key(0)
SMALL = {
    "lstm_denoiser": {"layers": 2, "units": 8},
    "mlp_denoiser": {"widths": (32,)},
    "autoencoder_denoiser": {"widths": (8,)},
    "unet_denoiser": {"widths": (8, 8), "attention_level": 2},
}
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.mark.slow
@pytest.mark.parametrize("name", names(denoisers=True))
def test_it_learns_takes_each_lead_by_itself_and_lowers_for_accelerators(name):
    model, optimizer, rng = create(name, **SMALL[name]), optax.adam(0.02), np.random.default_rng(0)
    clean = np.sin(np.arange(45)[:, None] / 5 + rng.uniform(0, 6, (8, 1, 2)), dtype=np.float32)
    noisy = clean + 0.4 * rng.standard_normal(clean.shape, np.float32)
    batch = {"signal": noisy, "meta": None, "label": clean}
    state = quick_jit(lambda: init_state(model, optimizer, (45, 2), KEY))()
    step = quick_jit(make_step(model, optimizer))
    for _ in range(60):
        before, (state, loss) = state, step(state, batch, KEY)
    apply = partial(quick_jit(model.apply), before.variables)
    assert loss == pytest.approx(np.square(apply(noisy) - clean).mean(), rel=1e-3)
    assert loss < 0.4**2 / 2

    others = noisy * np.float32([1, 50])
    others[1:] = 0
    np.testing.assert_allclose(apply(others)[0, :, 0], apply(noisy)[0, :, 0], atol=1e-4)
    mode = Mode(train=True, dtype="bfloat16", remat=True)
    step = partial(take_step, model, Objective((Signal(1),)), optimizer, mode)
    traced = jax.jit(step).trace(state, batch, KEY)
    for platform in ("tpu", "cuda"):
        assert "bf16" in traced.lower(lowering_platforms=(platform,)).as_text()


def test_training_and_test_noise_never_meet(tmp_path):
    """Each half has its own frequency, and each record its own amplitude."""
    halves = np.concatenate([np.sin(2 * np.pi * hz * np.arange(7200) / 360) for hz in (2, 30)])
    sizes = {"bw": 5, "ma": 1, "em": 2}
    files = {
        n: write_signal(tmp_path, n, a * halves[:, None], leads=["x"]) for n, a in sizes.items()
    }
    rng = np.random.default_rng(0)
    for half, hz in enumerate((2, 30)):
        noise = Noise(files, 360.0, half)
        assert len({frozenset(mix) for mix in noise.mixes}) == 7
        for mix in noise.mixes * 5:
            drawn = noise.draw(mix, 3600, rng)
            power = np.abs(np.fft.rfft(drawn)) ** 2
            assert power[10 * (32 - hz)] < 1e-4 * 3600**2
            assert len(mix) > 1 or power[10 * hz] == pytest.approx(3600**2 / 2, rel=1e-3)


@pytest.mark.parametrize("level", [-6, 0, 12])
def test_noise_is_added_at_the_asked_snr(level):
    clean, noise = np.random.default_rng(0).normal([[1], [0]], [[1], [9]], (2, 500))
    added = scaled_to(clean, noise, level)
    assert 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(added)) == pytest.approx(
        level, abs=1e-5
    )
    assert snr_db(clean, clean + added) == pytest.approx(level, abs=1e-5)


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_removes_wander_and_white_noise(name):
    clean = band_pass(recording(seconds=10)[0], 360.0, (0.67, 0.0)).T
    noise = np.random.default_rng(0).normal(0, 0.1, clean.shape) + np.sin(np.arange(3600) / 360)
    assert (snr_db(clean, clean + noise) < -5).all()
    assert (snr_db(clean, BASELINES[name](clean + noise, 360.0)) > 7).all()
    assert (snr_db(clean, BASELINES[name](clean, 360.0)) > 18).all()


@pytest.mark.slow
def test_train_evaluate_and_use_a_denoiser(cli, annotated, tmp_path):
    settings = sets(
        "split.given=false", "model.widths=[64]", "train.steps=150", "denoise.scored_windows=2"
    )
    train = "train", "mitdb_mlp_denoiser", *settings, "--out", tmp_path / "run"
    alone = shutil.copytree(annotated, tmp_path / "alone")
    assert "data download nstdb" in cli.fails(*train, "--data", alone)
    assert "dB" in cli(*train, "--data", alone, "--data", annotated.parent / "nstdb").out
    split = read_json(tmp_path / "run/split.json")
    assert [member["id"] for member in split.pop("noise")] == ["bw", "ma", "em"]
    assert sorted(m["id"] for part in split.values() for m in part) == [f"r{i}" for i in range(6)]

    cli("evaluate", tmp_path / "run", "--out", tmp_path / "e")
    rows = read_csv(tmp_path / "e/denoising.csv")
    untreated = [row for row in rows if row["method"] == "no denoising"]
    assert len(untreated) == (7 + 1) * 4
    assert all(abs(float(row["gain_db"])) < 1e-3 for row in untreated)
    ours = {
        (r["mix"], r["input_snr_db"]): float(r["snr_db"])
        for r in rows
        if r["method"].endswith("run")
    }
    each = [value for (mix, level), value in ours.items() if level == "-6" and mix != "mean"]
    assert ours["mean", "-6"] == pytest.approx(np.mean(each))
    assert ours["mean", "-6"] > -2
    assert read_json(tmp_path / "e/metrics.json")["n"] == 2 * len(split["test"])
    assert "S-transform" in (tmp_path / "e/report.html").read_text()

    cli("denoise", alone / "r0", "--run", tmp_path / "run", "--out", tmp_path / "clean.hea")
    assert read_record(tmp_path / "clean").signal.shape == (21_600, 2)
    assert "is a denoiser" in cli.fails(
        "analyze", alone / "r0", "--run", tmp_path / "run", "--out", tmp_path
    )
