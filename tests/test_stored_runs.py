"""Runs that releases have written must open for ever. Never regenerate tests/stored."""

import jax
import numpy as np
from helpers import LEADS, ROOT

import ecgjax
from ecgjax.training._optimizer import make_optimizer
from ecgjax.training._run import Run, slice_shape
from ecgjax.training._step import init_state

VERSION_1 = ROOT / "tests/stored/run_v1"


def test_format_1_predicts_what_it_did():
    signal = np.sin(np.arange(7000)[:, None] / 500 * np.arange(5, 17)) ** 9
    record = ecgjax.Record(signal, 500, LEADS, 70, "female")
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
    np.testing.assert_allclose(ecgjax.load(VERSION_1).predict([record])[0], expected, atol=1e-5)


def test_format_1_has_what_resuming_needs():
    run = Run.open(VERSION_1)
    optimizer, shape = make_optimizer(run.config.optimizer, 2), slice_shape(run.config)
    like = jax.eval_shape(lambda: init_state(run.model, optimizer, shape, jax.random.key(0)))
    assert run.latest.load(2, like).step == 2
    assert len(run.parts.train) == 9
