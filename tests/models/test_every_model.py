"""What must hold for each registered model, at a reduced size."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from helpers import quick_jit

from ecgjax.models import create, names
from ecgjax.models._embedding import embed
from ecgjax.nn._mode import Mode
from ecgjax.nn._platform import tracing_for
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._classes import Softmax
from ecgjax.training import init_state, make_step
from ecgjax.training._step import take_step

pytestmark = pytest.mark.slow
KEY, OPTIMIZER = jax.random.key(0), optax.adam(0.02)
RECURRENT = {"frame": 8, "units": 4, "hidden": 16}
RESNET = {"depths": (1, 1), "width": 2, "kernel_sizes": (1, 3, 1), "stem_size": 8}
SMALL = {
    "DSEResNet": {"widths": (4, 4), "kernel_size": 3, "stem_size": (4, 3), "units": 4},
    "LeadCNN": {"kernel_sizes": (8, 3, 3), "pools": (2, 2, 1), "hidden": 16},
    "ResNet": RESNET,
    "ResNetGRU": RESNET | RECURRENT | {"depths": (1,), "layers": 1},
    "ECGNet": {"width": 4, "lead_strides": (2,), "merged_width": 8, "merged_strides": (1,)},
    "LeadRNN": RECURRENT,
    "DRSL": {"widths": (4,), "hidden": 16},
    "CompactCNN": {"widths": (4, 8), "kernel_size": 3},
    "ResNet1D": {"stem_width": 4, "widths": (6,), "head_width": 8},
    "Transformer": {"patch": 5, "width": 8, "depth": 1, "heads": 2},
    "MLP": {"widths": (16, 8)},
    "BeatCNN": {"widths": (4,), "hidden": 16},
    "BeatContext": {"widths": (4,), "hidden": 16},
}


def small(name, **options):
    sizes = SMALL[type(create(name, 2)).__name__] | {"dropout": 0.1}
    if name.endswith("s4"):
        sizes |= {"state_layers": 1, "state": 4, "members": 1 + (name == "s4")}
    if name.startswith("block_"):
        sizes |= {"extra_stride": 2}
    return create(name, 2, **(sizes | ({"frame": 1} if name == "lstm_v1" else {}) | options))


# Presets that differ only in size are one model here.
DISTINCT = list({small(name): name for name in reversed(names())}.values())[::-1]


def batch_for(name):
    """Class 1 is louder, and higher."""
    rng, label = np.random.default_rng(0), np.arange(8) % 2
    signal = rng.standard_normal((8, 48, 4, *[3] * name.startswith("block_")), np.float32)
    signal[label == 1] = 2 * signal[label == 1] + 1
    meta = rng.standard_normal((8, 22 if name == "beat_context" else 2), np.float32)
    return {"signal": signal, "meta": meta, "label": label}


def start(model, batch):
    return partial(init_state, model, OPTIMIZER, batch["signal"].shape[1:], KEY)


@pytest.mark.parametrize("name", DISTINCT)
def test_it_learns_and_answers_each_record_by_itself(name):
    model, batch = small(name), batch_for(name)
    state, step, losses = (
        quick_jit(start(model, batch))(),
        quick_jit(make_step(model, OPTIMIZER)),
        [],
    )
    for _ in range(30):
        state, loss = step(state, batch, KEY)
        losses.append(loss)
    assert np.mean(losses[-5:]) < losses[0] / 2

    apply = partial(quick_jit(model.apply), state.variables)
    together = apply(batch["signal"], batch["meta"])
    assert np.ptp(together[:, 1]) > 0.1
    rows = [5, 0, 2]  # in another order, and beside a wild record
    among_others = apply(
        batch["signal"][rows] * np.reshape([1, 50, 1], (3, *[1] * (batch["signal"].ndim - 1))),
        batch["meta"][rows],
    )
    np.testing.assert_allclose(among_others[::2], together[np.array([5, 2])], atol=1e-4, rtol=1e-4)

    features = quick_jit(partial(embed, model))(state.variables, batch["signal"], batch["meta"])
    assert len(features) == 8
    assert features.shape[1] == len(state.variables["params"]["head"]["kernel"])

    older = apply(batch["signal"], batch["meta"] + 1)
    uses_meta = getattr(model, "meta_features", name == "beat_context")
    assert np.array_equal(older, together) == (not uses_meta)


@pytest.mark.parametrize("name", DISTINCT)
def test_its_step_lowers_for_accelerators(name):
    """With the convolutions that they would get, in bfloat16 and with rematerialisation."""
    model, batch = small(name), batch_for(name)
    mode = Mode(train=True, dtype="bfloat16", remat=True)
    step = partial(take_step, model, Objective((Softmax(model.num_classes),)), OPTIMIZER, mode)
    traced = jax.jit(tracing_for("tpu")(step)).trace(
        jax.eval_shape(start(model, batch)), batch, KEY
    )
    for platform in ("tpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "bf16" in text
        assert "custom_call" not in text.replace("custom_call @cu_threefry", "")


def exchanges(jaxpr, depth):
    """How many all-reduces there are. `depth` gets the longest chain of them behind each value."""
    count = 0
    for equation in jaxpr.eqns:
        is_exchange = equation.primitive.name.startswith("psum")
        behind = max((depth.get(id(value), 0) for value in equation.invars), default=0)
        depth.update({id(value): behind + is_exchange for value in equation.outvars})
        count += is_exchange
    return count


@pytest.mark.parametrize(
    "name",
    [
        "block_se_resnet",
        "block_resnet_bilstm",
        "resnext50",
        "ecgnet_v3",
        "seresnet_gru_v2",
        "gru_v3",
        "cnn_b",
        "drsl",
        "s4",
    ],
)
def test_two_devices_take_the_step_of_one_with_exchanges_in_one_chain(name):
    """CPU hosts can deadlock on two exchanges of which neither waits for the other."""
    model, batch = small(name), batch_for(name)
    optimizer = optax.sgd(0.1)
    state = quick_jit(lambda: init_state(model, optimizer, batch["signal"].shape[1:], KEY))()
    step = make_step(model, optimizer, axis_name="devices")
    mesh, rows = jax.sharding.Mesh(jax.devices(), ("devices",)), jax.P("devices")
    each = jax.shard_map(step, mesh=mesh, in_specs=(jax.P(), rows, jax.P()), out_specs=jax.P())
    both = quick_jit(each)(state, batch, KEY)
    alone = quick_jit(make_step(model, optimizer))(state, batch, KEY)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), both, alone)

    depth = {}
    jaxpr = jax.make_jaxpr(step, axis_env=[("devices", 2)])(state, batch, KEY).jaxpr
    assert exchanges(jaxpr, depth) == max(depth.values()) > 0


def test_members_learn_from_their_own_examples_alone_and_answer_together():
    model, batch = small("resnet1d", members=2), batch_for("resnet1d")
    state, step = quick_jit(start(model, batch))(), quick_jit(make_step(model, OPTIMIZER))
    other = batch | {"signal": batch["signal"] * np.tile([1, -1], 4)[:, None, None]}
    ours, theirs = (step(state, given, KEY)[0].variables for given in (batch, other))
    for member, is_same in (("member1", True), ("member2", False)):
        kernels = (updated["params"][member]["stem"]["kernel"] for updated in (ours, theirs))
        assert np.array_equal(*kernels) == is_same

    def alone(place):
        member, head = f"member{place + 1}", ours["params"]["head"]
        first = {kind: {"member1": ours[kind][member]} for kind in ours}
        first["params"]["head"] = head | {"kernel": np.split(head["kernel"], 2)[place]}
        return quick_jit(small("resnet1d").apply)(first, batch["signal"])

    together = quick_jit(model.apply)(ours, batch["signal"])
    np.testing.assert_allclose(together, (alone(0) + alone(1)) / 2, atol=1e-6)
