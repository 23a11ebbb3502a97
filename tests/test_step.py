from functools import partial

import jax
import numpy as np
import pytest

import ecgjax
from ecgjax.config._schema import Optimizer, Preprocess, Train
from ecgjax.signal._preprocess import Slicer
from ecgjax.training._forward import Forward, stack
from ecgjax.training._mesh import placement
from ecgjax.training._optimizer import make_optimizer, make_schedule
from ecgjax.training._selection import Selection
from ecgjax.training._step import init_state, jit_step, make_step

MODEL = ecgjax.models.create("dse_resnet", 3, widths=(4, 8), kernel_size=16, stem_stride=(1, 4))
SGD = make_optimizer(Optimizer(name="sgd", learning_rate=0.1), 10)
INIT = jax.jit(partial(init_state, MODEL, SGD, (65, 12)))


def test_two_devices_take_the_same_steps_as_one_and_gather_nothing():
    assert jax.device_count() == 2
    rng, key, on = np.random.default_rng(0), jax.random.key(0), placement()
    batch = {
        "signal": rng.standard_normal((4, 65, 12), np.float32),
        "meta": rng.standard_normal((4, 2), np.float32),
        "label": np.array([0, 1, 2, 1]),
    }
    step = make_step(MODEL, SGD)
    alone, shared = INIT(key), jax.device_put(INIT(key), on.replicated)
    on_one, on_mesh = jax.jit(step), jit_step(step, on).lower(shared, batch, key).compile()
    assert "all-reduce" in on_mesh.as_text()
    assert "all-gather" not in on_mesh.as_text()
    for _ in range(3):
        given = shared
        (alone, _), (shared, _) = on_one(alone, batch, key), on_mesh(shared, batch, key)
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(given.variables["params"]))
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-4), alone, shared)


@pytest.mark.parametrize("mapping", ["vmap", "map"])
def test_stacked_members_average_each_records_slices(mapping):
    rng, settings = np.random.default_rng(0), Preprocess(slice_length=65)
    records = [
        (rng.standard_normal((n, 12), np.float32), rng.standard_normal(2, np.float32))
        for n in (3, 65, 400, 90, 131)
    ]
    members = [INIT(jax.random.key(seed)).variables for seed in range(3)]
    result = Forward(MODEL, settings, mapping)(stack(members), records, len(records))

    apply = jax.jit(MODEL.apply)
    for (member, record), _ in np.ndenumerate(result[..., 0]):
        slicer, meta = Slicer(records[record][0], settings), records[record][1]
        logits = [apply(members[member], slicer.at(s)[None], meta[None])[0] for s in slicer.starts]
        expected = np.mean([jax.nn.softmax(row) for row in logits], axis=0)
        np.testing.assert_allclose(result[member, record], expected, atol=1e-5)


def test_monitoring_last_keeps_a_worse_step():
    selection = Selection()
    for step in (1, 2):
        selection = selection.after(step, {"validation_loss": step}, Train(monitor="last"), 2)
    assert (selection.best_step, selection.finished) == (2, True)


def test_warmup_then_cosine():
    schedule = make_schedule(Optimizer(learning_rate=1, schedule="cosine", warmup=0.2), 50)
    assert [schedule(step) for step in (0, 10, 30, 50)] == pytest.approx([0.1, 1, 0.5, 0], abs=1e-6)


@pytest.mark.parametrize(("monitor", "best", "stop"), [("loss", 2, 4), ("macro_f1", 4, 6)])
def test_the_best_step_and_early_stopping(monitor, best, stop):
    history = [(0.9, 0.5), (0.5, 0.6), (0.7, 0.8), (0.6, 0.8), (0.8, 0.7), (0.7, 0.8), (0.1, 1)]
    selection = Selection()
    for step, (loss, f1) in enumerate(history, 1):
        scores = {"validation_loss": loss, "validation_macro_f1": f1}
        selection = selection.after(step, scores, Train(monitor=monitor, patience=2), 100)
        if selection.finished:
            break
    assert (selection.best_step, selection.step) == (best, stop)
