from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest

import ecgjax
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._recipes import load_recipe
from ecgjax.config._training_keys import Optimizer
from ecgjax.nn import _mode
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._selection import Selection
from ecgjax.runtime._mesh import placement
from ecgjax.signal._preprocess import Slicer
from ecgjax.tasks._task import Task
from ecgjax.tasks.heads._classes import Sigmoid, Softmax
from ecgjax.tasks.units._records import Records
from ecgjax.training._optimizer import learning_rate
from ecgjax.training._program import first_state, jit_step, knobs_of, program_of

MODEL = ecgjax.models.create("dse_resnet", 3, widths=(4, 8), kernel_size=16, stem_stride=(1, 4))
THREE_CLASSES = Softmax(3)
RNG = np.random.default_rng(0)
BATCH = {
    "signal": RNG.standard_normal((8, 65, 12), np.float32),
    "meta": RNG.standard_normal((8, 2), np.float32),
    "label": RNG.integers(3, size=8),
}


def recipe(*settings):
    """Plain SGD at rate 1, so that a step subtracts the gradient."""
    sgd = "name=sgd", "learning_rate=1", "momentum=0", "weight_decay=0"
    base = ["preprocess.slice_length=65", *(f"optimizer.{setting}" for setting in sgd)]
    return load_recipe("demo", [*base, *settings])[0]


def task_for(config, head=THREE_CLASSES):
    return Task("records", Records(config.preprocess), (head,), ("a", "b", "c"))


def program_for(config, model, *head):
    return program_of(config, model, task_for(config, *head))


def start(*settings):
    config = recipe(*settings)
    return first_state(program_for(config, MODEL), knobs_of(config, MODEL))


def stepped(state, *settings, model=MODEL, batch=BATCH, head=THREE_CLASSES):
    config = recipe(*settings)
    step = jit_step(program_for(config, model, head), placement())
    return jax.device_get(step(state, batch, knobs_of(config, model)))


def gradient(before, after):
    changes = jax.tree.map(np.subtract, before.variables["params"], after.variables["params"])
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(changes)])


def assert_close(ours, theirs):
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5, rtol=1e-4), ours, theirs)


@pytest.mark.slow
def test_the_step_consumes_its_state():
    state = jax.device_put(start(), placement().replicated, may_alias=False)
    stepped(state)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(state.variables["params"]))


@pytest.mark.slow
def test_accumulation_averages_the_parts_gradients():
    state, model = start(), MODEL.clone(dropout=0.0)
    parts = [{key: x[part::2] for key, x in BATCH.items()} for part in range(2)]
    (first, loss_1), (second, loss_2) = (stepped(state, model=model, batch=b) for b in parts)
    both, loss = stepped(state, "train.accumulate=2", model=model)
    assert_close(gradient(state, both), (gradient(state, first) + gradient(state, second)) / 2)
    assert loss == pytest.approx((loss_1 + loss_2) / 2, rel=1e-5)

    statistics = [s.variables["batch_stats"] for s in (state, first, second)]
    in_turn = jax.tree.map(lambda old, one, two: two + 0.9 * (one - old), *statistics)
    assert_close(both.variables["batch_stats"], in_turn)


@pytest.mark.slow
def test_rematerialisation_keeps_less_and_changes_nothing():
    state = start()
    assert_close(stepped(state, "train.remat=true"), stepped(state))

    def kept_bytes(remat):
        mode = program_for(recipe(f"train.remat={remat}"), MODEL).mode
        apply = partial(MODEL.apply, train=mode, rngs={"dropout": jax.random.key(0)}, mutable=True)

        def logits(variables):
            return apply(variables, BATCH["signal"])[0]

        kept = jax.eval_shape(lambda variables: jax.vjp(logits, variables)[1], state.variables)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kept))

    assert kept_bytes("true") < kept_bytes("false") / 2


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["direct", "spectral"])
def test_bfloat16_computes_nearly_the_same_with_float32_weights(algorithm):
    state = start()
    exact, exact_loss = stepped(state)
    rough, loss = stepped(state, "train.precision=bfloat16", model=MODEL.clone(conv=algorithm))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(rough)} == {"float32", "int32"}
    assert loss == pytest.approx(exact_loss, rel=0.01)
    ours, theirs = gradient(state, rough), gradient(state, exact)
    assert 1e-4 < np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) < 0.1


@pytest.mark.slow
def test_clipping_keeps_the_direction():
    state = start()
    free = gradient(state, stepped(state)[0])
    assert np.linalg.norm(free) > 0.2
    clipped = stepped(start("optimizer.clip_norm=0.1"), "optimizer.clip_norm=0.1")[0]
    assert_close(gradient(state, clipped), 0.1 * free / np.linalg.norm(free))


@pytest.mark.slow
def test_the_average_weighs_the_steps_and_not_the_initial_weights():
    settings = "train.ema_decay=0.6", "optimizer.learning_rate=0.1"
    state, history = start(*settings), []
    for _ in range(4):
        state, _ = stepped(state, *settings)
        history.append(jax.tree.map(np.array, state.variables))
    weights = 0.6 ** np.arange(4)[::-1]
    assert_close(state.average, jax.tree.map(lambda *x: np.average(x, 0, weights), *history))


@pytest.mark.parametrize("mapping", ["vmap", "map"])
def test_stacked_members_average_each_records_slices(mapping):
    rng, settings = np.random.default_rng(0), Preprocess(slice_length=65)
    records = [
        (rng.standard_normal((n, 12), np.float32), rng.standard_normal(2, np.float32))
        for n in (3, 65, 400, 90, 131)
    ]
    members = [start(f"seed={seed}").variables for seed in range(3)]
    forward = Forward(MODEL, task_for(SimpleNamespace(preprocess=settings)), mapping)
    result = np.stack(list(forward(stack(members), records, len(records))), axis=1)

    apply = jax.jit(MODEL.apply)
    for (member, record), _ in np.ndenumerate(result[..., 0]):
        slicer, meta = Slicer(records[record][0], settings), records[record][1]
        logits = [apply(members[member], slicer.at(s)[None], meta[None])[0] for s in slicer.starts]
        expected = np.mean([jax.nn.softmax(row) for row in logits], axis=0)
        np.testing.assert_allclose(result[member, record], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "reference"),
    [
        ({}, optax.constant_schedule(2.0)),
        (
            {"schedule": "cosine", "warmup": 0.2},
            optax.warmup_cosine_decay_schedule(0.2, 2, 10, 50),
        ),
        ({"schedule": "linear"}, optax.linear_schedule(2, 0, 50)),
        ({"schedule": "step", "decay_at": [0.6]}, lambda step: 2 if step < 30 else 0.2),
        (
            {"schedule": "step", "decay": 0.5, "decay_at": [0.2, 0.4, 0.6, 0.8]},
            optax.exponential_decay(2, 10, 0.5, staircase=True),
        ),
    ],
)
def test_schedules(settings, reference):
    rates = [learning_rate(Optimizer(learning_rate=2, **settings), n, 50) for n in range(50)]
    np.testing.assert_allclose(rates, [reference(n) for n in range(50)], atol=1e-6)


def test_the_lead_cnns_schedule():
    settings = load_recipe("ccdd_lcnn")[0].optimizer
    rates = [learning_rate(settings, 22 * epoch, 11000, epochs=epoch) for epoch in range(5)]
    np.testing.assert_allclose(rates, np.cumprod([0.02, 0.9405, 0.9405, 0.99, 0.99]))


@pytest.mark.slow
@pytest.mark.parametrize("multilabel", [False, True])
def test_the_weighted_losses_match_their_definitions(multilabel):
    rng, model = np.random.default_rng(1), MODEL.clone(dropout=0.0)
    label = rng.integers(2, size=(8, 3)).astype("f") if multilabel else BATCH["label"]
    batch, state = BATCH | {"label": label, "weight": rng.random(label.shape, "f")}, start()
    apply = jax.jit(partial(model.apply, train=True, mutable=True))
    odds = np.exp(apply(state.variables, batch["signal"], batch["meta"])[0])
    if multilabel:
        likelihood = np.where(label, odds, 1) / (1 + odds)
    else:
        likelihood = odds[np.arange(8), label] / odds.sum(axis=1)
    expected = -np.mean(batch["weight"] * np.log(likelihood))
    head = Sigmoid(3) if multilabel else Softmax(3)
    assert stepped(state, model=model, batch=batch, head=head)[1] == pytest.approx(
        expected, rel=1e-4
    )


def test_monitoring_last_keeps_a_worse_step():
    selection = Selection()
    for step in (1, 2):
        selection = selection.after(
            step, {"validation_loss": step}, recipe("train.monitor=last"), 2
        )
    assert (selection.best_step, selection.finished) == (2, True)


@pytest.mark.parametrize(("monitor", "best", "stop"), [("loss", 2, 4), ("macro_f1", 4, 6)])
def test_the_best_step_and_early_stopping(monitor, best, stop):
    history = [(0.9, 0.5), (0.5, 0.6), (0.7, 0.8), (0.6, 0.8), (0.8, 0.7), (0.7, 0.8), (0.1, 1)]
    selection, config = Selection(), recipe(f"train.monitor={monitor}", "train.patience=2")
    for step, (loss, f1) in enumerate(history, 1):
        scores = {"validation_loss": loss, "validation_macro_f1": f1}
        selection = selection.after(step, scores, config, 100)
        if selection.finished:
            break
    assert (selection.best_step, selection.validated) == (best, stop)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["remat", "lean"])
def test_computing_again_saves_memory_on_a_cpu_and_changes_no_gradient(monkeypatch, way):
    model = MODEL.clone(widths=(8,) * 6, stem_stride=(1, 1), conv="toeplitz")

    def step(*settings):
        config = recipe(*settings)
        program, knobs = program_for(config, model), knobs_of(config, model)
        state, jitted = (
            first_state(program, knobs),
            jit_step.__wrapped__(program, placement()).jitted,
        )
        compiled = jitted.lower(state, BATCH, knobs).compile()
        after, _ = jax.device_get(compiled(jax.tree.map(np.copy, state), BATCH, knobs))
        return gradient(state, after), compiled.memory_analysis().temp_size_in_bytes

    expected, usual_bytes = step()
    if way == "lean":
        monkeypatch.setattr(_mode, "_REMAT_MIN_ACTIVATIONS", 0)
    found, fewer_bytes = step(*["train.remat=true"] * (way == "remat"))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert fewer_bytes < 0.6 * usual_bytes
