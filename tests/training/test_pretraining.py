"""Pretraining: its losses against NumPy, its devices, and the way to a classifier."""

import shutil

import jax
import numpy as np
import pytest
import scipy.special
from helpers import (
    assert_same_weights,
    ended,
    exact_result,
    quick_jit,
    sets,
    started,
    stored_arrays,
)
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_card, load_recipe
from ecgjax.data._classes import Truth
from ecgjax.nn._mode import Mode
from ecgjax.runs._log import read_log
from ecgjax.runs._run import Run
from ecgjax.tasks._self_supervised import block_mask, info_nce, steepest_beat
from ecgjax.tasks.heads._features import Features, probe_auc

SMALL = {"preprocess.leads": ["I", "II", "V1"], "preprocess.slice_length": 80, "augment.shift": 8}
SMALL |= {"train.batch_size": 8, "train.steps": 60, "train.eval_every": 30, "split.validation": 0.3}
TRUNKS = {
    "s4": {
        "model.stem_width": 6,
        "model.widths": [8],
        "model.state_layers": 1,
        "model.head_width": 8,
    },
    "vit": {"model.name": "vit_tiny", "model.width": 24, "model.depth": 1, "model.patch": 16},
}
OBJECTIVES = {"contrastive": {}, "jepa": {"pretrain.objective": "jepa", "train.ema_decay": 0.9}}
PAIRS = [("contrastive", "s4"), ("jepa", "s4"), ("jepa", "vit")]


def test_info_nce_is_its_formula_on_any_number_of_devices():
    first, second = np.random.default_rng(0).normal(size=(2, 4, 5)).astype(np.float32)
    unit = (x := np.vstack([first, second])) / np.linalg.norm(x, axis=1, keepdims=True)
    logits = unit @ unit.T / 0.2 - np.diag(np.full(8, np.inf))
    expected = -scipy.special.log_softmax(logits, axis=1)[range(8), np.arange(-4, 4)].mean()

    def loss(first, second):
        ours = info_nce(jax.numpy.vstack([first, second]), 0.2, Mode(True, axis_name="d"))
        return jax.lax.pmean(ours, "d")

    mesh = jax.sharding.Mesh(jax.devices(), ("d",))
    each = jax.shard_map(loss, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P(), check_vma=False)
    np.testing.assert_allclose(
        [quick_jit(each)(first, second), info_nce(x, 0.2, Mode(True))], expected, 1e-5
    )


@pytest.mark.parametrize(
    ("steps", "share", "visible"), [(16, 0.5, 8), (200, 0.75, 50), (3, 0.99, 1)]
)
def test_a_mask_hides_its_share_in_blocks(steps, share, visible):
    hidden, kept = map(np.asarray, block_mask(jax.random.split(jax.random.key(0), 9), steps, share))
    assert [np.flatnonzero(~row).tolist() for row in hidden] == np.sort(kept).tolist()
    assert kept.shape == (9, visible) and len(np.unique(hidden, axis=0)) > 2
    assert np.diff(hidden).sum(axis=1).max() <= 8


def test_the_beat_that_is_drawn_is_aligned_on_its_qrs():
    places = np.array([40, 111, 200])[:, None, None]
    signal = np.exp(-(((np.arange(256)[:, None] - places) / 2) ** 2)) * [1, -2] + 3
    beats = np.asarray(quick_jit(lambda x: steepest_beat(x, 100))(signal))
    np.testing.assert_allclose(beats, beats[[0, 0, 0]], atol=1e-6)
    assert abs(beats[0, :, 0].argmax() - 26) <= 1 and beats[0, 0] == pytest.approx(0)


def test_the_probe_is_scikit_learns_and_collapse_shows():
    rng = np.random.default_rng(0)
    features, held = rng.normal(size=(80, 6)), np.arange(80) % 4
    labels, outputs = features[:, :2] + rng.normal(size=(80, 2)) > 0, np.zeros((80, 2))
    x, y = scale(features), labels - labels.mean(axis=0)
    for fold in range(4):
        ridge = Ridge(6, fit_intercept=False).fit(x[held != fold], y[held != fold])
        outputs[held == fold] = ridge.predict(x[held == fold])
    assert probe_auc(features, labels, labels | True) == pytest.approx(
        roc_auc_score(labels, outputs)
    )

    def scores(embeddings):
        return Features(1).validate(embeddings, Truth([()] * 80), load_card("custom")).scores

    assert scores(features)["rank"] > 5.8 and scores(features)["feature_std"] > 0.95
    assert scores(features[:, :1] * np.ones(6))["rank"] == pytest.approx(1)
    assert scores(np.ones((80, 6))) == {
        "rank": 0,
        "feature_std": pytest.approx(0),
        "probe_auc": None,
    }


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"pretrain.objective": "jepa"}, "set train.ema_decay"),
        ({"train.balance": True}, "no meaning for pretraining"),
        ({"regression.targets": ["age"]}, "a task of its own"),
        ({"train.monitor": "loss"}, "choose probe_auc, rank, last"),
        ({"preprocess.slice_length": 64}, "slices of over 0.7 s"),
    ],
)
def test_what_cannot_work_is_refused(settings, cause):
    with pytest.raises(EcgjaxError, match=cause):
        load_recipe("pretrain", settings)


@pytest.mark.parametrize(("objective", "trunk"), [*PAIRS[1:], ("contrastive", "vit")])
def test_it_learns_and_its_trunk_is_fine_tuned(problems, tmp_path, objective, trunk):
    settings = SMALL | TRUNKS[trunk] | OBJECTIVES[objective] | {"data.label_columns": ["kind"]}
    settings["pretrain.beat"] = 0  # as sines have no QRS
    encoder = ecgjax.train(
        "pretrain", problems.sines, tmp_path / "a", settings | {"train.steps": 120}
    )
    log = read_log(encoder.folder)
    losses = [row["loss"] for row in log if "loss" in row]
    assert np.mean(losses[-20:]) < 0.95 * np.mean(losses[:10])
    is_slow = (objective, trunk) == ("jepa", "vit")  # which needs far more steps for a good probe
    assert (is_slow or log[-1]["validation_probe_auc"] > 0.9) and log[-1]["validation_rank"] > 2

    keys = {
        "train.init_from": encoder.folder,
        "data.label_columns": ["kind"],
        "train.trunk_rate": 0,
    }
    keys |= {"optimizer.learning_rate": 0.1, "augment.lead_dropout": 0}
    tuned = ecgjax.train("finetune", problems.sines, tmp_path / "b", keys)
    record = ecgjax.read_record(problems.sines / "r0.npz")
    np.testing.assert_allclose(tuned.embed(record), encoder.embed(record), atol=1e-5)
    metrics = ecgjax.evaluate(tuned).metrics
    assert is_slow or metrics["macro_auc"] > 0.9
    assert any("train.init_from" in text for text in metrics["warnings"]), metrics["warnings"]


@pytest.mark.slow
def test_it_takes_records_of_any_leads_rate_and_length_without_labels(cli, tmp_path):
    (folder := tmp_path / "ecgs").mkdir()
    for number, rng in enumerate(np.random.default_rng(0).spawn(12)):
        leads, fs = (
            (["I"], ["II", "V1"], ["I", "II", "V1", "V5"])[number % 3],
            (100, 257)[number % 2],
        )
        signal = rng.normal(0, 0.3, (round(fs * rng.uniform(0.5, 9)), len(leads)))
        np.savez(folder / f"{number}.npz", signal=signal, fs=fs, units="mV", leads=leads)
    flags = sets(*(f"{key}={x}" for key, x in (SMALL | TRUNKS["s4"]).items()))
    said = cli("train", "pretrain", "--data", folder, "--out", run := tmp_path / "run", *flags).out
    assert "with validation rank" in said and "probe" not in said
    assert sum(len(members) for _, members in Run.open(run).parts) == 12
    assert "12 records, 16 numbers" in cli("embed", run, folder, "--out", tmp_path / "f.npz").out
    assert "a pretrained encoder" in cli("inspect", run).out
    for command in (("predict", folder / "0.npz"), ("evaluate", "--out", tmp_path / "o")):
        assert "train finetune" in cli.fails(command[0], run, *command[1:])
    other = "--data", folder, "--out", tmp_path / "other", "--set=model.name=lcnn"
    assert "cannot be pretrained" in cli.fails("train", "pretrain", *other)


@pytest.mark.parametrize(("objective", "trunk"), PAIRS[::2])
def test_four_devices_and_a_resumed_run_give_the_weights_of_one(
    problems, tmp_path, objective, trunk
):
    settings = SMALL | TRUNKS[trunk] | OBJECTIVES[objective] | {"optimizer.name": "sgd"}
    settings |= {"train.steps": 6, "train.eval_every": 3, "train.accumulate": 1 + (trunk == "s4")}
    if objective == "contrastive":
        settings |= {"model.members": 2, "train.batch_size": 16}
    flags = [*sets(*(f"{key}={x}" for key, x in settings.items())), "--data", problems.sines]

    def train(name, devices):
        with started("train", "pretrain", *flags, "--out", tmp_path / name, devices=devices) as job:
            return ended(job)[1]

    train("one", 1), train("four", 4)
    assert_same_weights(stored_arrays(tmp_path / "one"), stored_arrays(tmp_path / "four"), 1e-5)
    if trunk == "vit":
        return
    whole = exact_result(tmp_path / "four")
    shutil.rmtree(tmp_path / "four/checkpoints/latest/6")  # as a kill before that save leaves it
    assert "resuming at step 3" in train("four", 4)
    assert exact_result(tmp_path / "four") == whole
