"""Callbacks, a user's augmentation, the monitored score, and the options that shape a loss."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from helpers import quick_jit

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_recipe
from ecgjax.nn._mode import Mode, row_keys
from ecgjax.runs._log import read_log
from ecgjax.runs._selection import selection_key
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._classes import Sigmoid, Softmax

LOGITS = np.random.default_rng(0).normal(0, 3, (6, 4)).astype(np.float32)
CLASSES = np.array([0, 1, 2, 3, 1, 1])
ONE_HOT = np.eye(4, dtype=np.float32)[CLASSES]


def test_smoothing_and_the_focal_loss_are_optaxs():
    smooth = optax.softmax_cross_entropy(LOGITS, optax.smooth_labels(ONE_HOT, 0.1))
    np.testing.assert_allclose(Softmax(4, smoothing=0.1).losses(LOGITS, CLASSES), smooth, 1e-5)
    soft = optax.sigmoid_binary_cross_entropy(LOGITS, 0.9 * ONE_HOT + 0.05)
    np.testing.assert_allclose(Sigmoid(4, smoothing=0.1).losses(LOGITS, ONE_HOT), soft, 1e-5)
    focal = optax.sigmoid_focal_loss(LOGITS, ONE_HOT, gamma=2)
    np.testing.assert_allclose(Sigmoid(4, focal_gamma=2).losses(LOGITS, ONE_HOT), focal, atol=1e-6)


def test_a_shaped_loss_has_no_gradient_for_a_blank_and_a_finite_one_when_sure():
    head, label = Sigmoid(2, smoothing=0.1, focal_gamma=0.5), np.float32([[np.nan, 1]])
    ((blank, sure),) = jax.grad(lambda x: head.losses(x, label).sum())(np.float32([[1, 200]]))
    assert blank == 0 and np.isfinite(sure)


def test_mixup_blends_signals_and_losses_by_one_share(problems):
    settings = problems.settings("classes")
    plain, mixed = (
        ecgjax.data.dataset(problems.recipe, problems.sines, set=settings | more)[0]
        for more in ({}, {"augment.mixup": 0.4})
    )
    mix, other = mixed["mix"], np.arange(32) ^ 1
    assert (mix == mix[other]).all() and 0.5 <= mix.min() < 0.8
    blend = mix * plain["signal"].T + (1 - mix) * plain["signal"][other].T
    np.testing.assert_allclose(mixed["signal"], blend.T, atol=1e-6)
    logits, one_hot = np.resize(LOGITS, (32, 4)), np.eye(4)[plain["label"]]
    soft = (mix * one_hot.T + (1 - mix) * one_hot[other].T).T
    loss, _ = Objective((Softmax(4),)).loss(logits, mixed)
    assert float(loss) == pytest.approx(
        float(optax.softmax_cross_entropy(logits, soft).mean()), 1e-5
    )


def test_a_row_has_one_key_on_any_number_of_devices():
    def keys(rows, axis_name):
        of_rows = row_keys(jax.random.key(0), len(rows), Mode(True, axis_name=axis_name))
        return jax.random.key_data(of_rows)

    mesh, rows = jax.sharding.Mesh(jax.devices(), ("d",)), jax.P("d")
    each = jax.shard_map(partial(keys, axis_name="d"), mesh=mesh, in_specs=rows, out_specs=rows)
    whole = keys(np.zeros(4), None)
    np.testing.assert_array_equal(quick_jit(each)(np.zeros(4)), whole)
    assert len(np.unique(whole, axis=0)) == 4


@pytest.mark.parametrize(
    ("monitor", "better", "worse"),
    [("mae", 1, 2), ("bias", 1, -2), ("r", 0.9, 0.1), ("ef_rmse", 1, 2), ("death_c_index", 1, 0)],
)
def test_each_score_is_monitored_in_its_direction(monitor, better, worse):
    def key(value, loss):
        return selection_key({f"validation_{monitor}": value, "validation_loss": loss}, monitor)

    assert key(better, 9) < key(worse, 0) < selection_key({"validation_loss": 1}, monitor)


def test_only_a_reported_score_can_be_monitored():
    study = {"targets.ef": "number", "targets.lvsd": "binary"}
    config, _ = load_recipe("cohort", study | {"train.monitor": "validation_lvsd_auc"})
    assert config.train.monitor == "lvsd_auc"
    with pytest.raises(EcgjaxError, match=r"no score of cohort; choose loss, last, ef_loss"):
        load_recipe("cohort", study | {"train.monitor": "ef_auc"})


def test_callbacks_get_the_log_and_an_augmentation_runs_in_the_step(problems, tmp_path):
    def silence(signal, key):
        return 0 * signal + jax.random.normal(key, signal.shape)

    def train(augment, *callbacks):
        settings = problems.settings("classes") | {"train.eval_every": 50}
        return ecgjax.train(
            problems.recipe,
            problems.sines,
            tmp_path,
            settings,
            augment=augment,
            callbacks=callbacks,
        )

    with pytest.raises(EcgjaxError, match=r"callback failed at step 120 \(ZeroDivisionError"):
        train(silence, lambda step, values: 1 / (120 - step))
    with pytest.raises(EcgjaxError, match="another augmentation"):
        train(lambda signal, key: -signal)
    with pytest.raises(EcgjaxError, match=r"its input's shape \(64, 3\)"):
        train(lambda signal, key: signal[1:])
    rows = []
    train(silence, lambda step, values: rows.append({"step": step, **values}))
    assert rows == [row for row in read_log(tmp_path) if row["step"] > 100]
    assert rows[-2]["loss"] > 1 and "validation_macro_auc" in rows[-1]  # noise teaches nothing
