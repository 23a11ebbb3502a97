"""Each family at its paper's size, against the paper's own figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from ecgjax import EcgjaxError
from ecgjax.models import create, names

KEY = jax.random.key(0)


def traced(name, shape, classes=9, **options):
    """The shapes of the parameters, and of every layer's output."""
    model, signal = create(name, classes, **options), jnp.zeros((1, *shape))
    init = jax.eval_shape(lambda: model.init(KEY, signal, capture_intermediates=True, mutable=True))
    return init["params"], init["intermediates"]


def output(layer):
    return layer["__call__"][0].shape


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in names() if name.startswith("block_")])
def test_table_4_3(name):
    params, seen = traced(name, (2048, 12, 12))
    convs = [(f"block{number}", conv) for number in range(1, 11) for conv in ("conv1", "conv2")]
    lengths = [2048, 2048, 1024, 1024, 1024, 1024, 512, 256, 256, 256]
    lengths += [128, 128, 128, 128, 64, 64, 64, 64, 32, 32]
    widths = np.repeat([12, 24, 48, 96, 192], 4)
    assert params["stem"]["kernel"].shape == (12, 12, 12, 12)
    assert output(seen["stem"]) == (2048, 12, 12)
    assert [output(seen[block][conv]) for block, conv in convs] == [
        (length, width, 12) for length, width in zip(lengths, widths, strict=True)
    ]
    assert {params[block][conv]["kernel"].shape[0] for block, conv in convs} == {32}
    assert ("dse" in params, "se" in params["block1"]) == ("_dse" in name, "_se" in name)
    features = {"block_resnet_lstm": 64, "block_resnet_bilstm": 128}.get(name, 192)
    assert params["head"]["kernel"].shape == (features + 16, 9)


@pytest.mark.parametrize(
    ("name", "samples", "shapes"),
    [
        ("lcnn", 1700, [(240, 8, 6), (38, 8, 7), (5, 8, 5)]),
        ("cnn_a", 1700, [(240, 8, 6), (38, 8, 7), (5, 8, 5)]),
        ("cnn_b", 1700, [(240, 6, 8), (38, 4, 14), (5, 2, 20)]),
        ("cnn_c", 1700, [(240, 3, 16), (38, 2, 28), (5, 2, 20)]),
        ("cnn_d", 1700, [(240, 1, 48), (38, 1, 56), (5, 1, 40)]),
        ("cnn_r", 1900, [(269, 6, 8), (43, 4, 14), (6, 2, 20)]),
    ],
)
def test_the_lead_cnns_layers(name, samples, shapes):
    params, seen = traced(name, (samples, 8), classes=2)
    assert [output(seen[f"unit{number}"])[:3] for number in (1, 2, 3)] == shapes
    assert params["hidden"]["kernel"].shape == (240 if name == "cnn_r" else 200, 50)
    assert params["head"]["kernel"].shape == (50, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shared"), [("lcnn", False), ("cnn_a", True)])
def test_which_weights_each_lead_depends_on(name, shared):
    model = create(name, 2, kernel_sizes=(3, 3, 3), pools=(1, 1, 1))
    signal = jax.random.normal(KEY, (2, 12, 8))
    params = jax.jit(model.init)(KEY, signal)["params"]

    def per_lead(params):
        _, seen = model.apply({"params": params}, signal, capture_intermediates=True)
        return seen["intermediates"]["unit3"]["__call__"][0].sum(axis=(0, 2, 3))

    slopes = jax.jit(jax.jacrev(per_lead))(params)
    leaves = jax.tree.leaves([slopes[f"unit{number}"] for number in (1, 2, 3)])
    leads_per_weight = np.concatenate([(leaf != 0).sum(axis=0).ravel() for leaf in leaves])
    assert set(leads_per_weight) == {8 if shared else 1}


def test_cnn_b_is_a_two_dimensional_network():
    model, rng = create("cnn_b", 2), np.random.default_rng(0)
    signal = rng.normal(size=(2, 1700, 8)).astype("f")
    shapes = jax.eval_shape(model.init, KEY, signal)["params"]
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.1, leaf.shape).astype("f"), shapes)
    x = signal[1][:, :, None]  # (time, lead, map)
    for number, pool in enumerate((7, 6, 6), 1):
        kernel, bias = params[f"unit{number}"]["kernel"], params[f"unit{number}"]["bias"]
        filters = kernel.reshape(len(kernel), 3, x.shape[2], -1).transpose(3, 0, 1, 2)
        x = np.concatenate([scipy.signal.correlate(x, f, "valid") for f in filters], axis=2)
        x = np.tanh(x.reshape(-1, pool, *x.shape[1:]).max(axis=1) + bias)
    hidden = np.tanh(x.ravel() @ params["hidden"]["kernel"] + params["hidden"]["bias"])
    (z,) = hidden @ params["head"]["kernel"] + params["head"]["bias"]
    np.testing.assert_allclose(
        jax.jit(model.apply)({"params": params}, signal)[1], [0, z], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "blocks", "groups", "has_se"),
    [
        ("resnet50", 16, 1, False),
        ("resnet101", 33, 1, False),
        ("resnext50", 16, 2, False),
        ("resnext101", 33, 4, False),
        ("seresnet50", 16, 1, True),
        ("seresnet101", 33, 1, True),
    ],
)
def test_the_resnets_layers(name, blocks, groups, has_se):
    params, seen = traced(name, (5000, 8))
    first = params["stage1_block1"]
    assert sum("block" in layer for layer in params) == blocks
    assert [first[f"conv{number}_0"]["kernel"].shape for number in (1, 2, 3)] == [
        (7, 64, 64 * groups),
        (11, 64, 64 * groups),
        (7, 64 * groups, 256),
    ]
    assert output(seen["stage4_block3"]) == (157, 2048, 1)
    assert ("se" in first and first["se"]["squeeze"]["bias"].shape == (16,)) == has_se


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "taps", "last"),
    [("ecgnet_v1", [5], 157), ("ecgnet_v2", [3, 5, 7], 157), ("ecgnet_v3", [3, 5, 7], 20)],
)
def test_ecgnets_layers(name, taps, last):
    params, seen = traced(name, (5000, 8))
    assert params["stem1"]["kernel"].shape == (50, 1, 32)  # one lead at a time
    kernels = [params["lead_block1"][f"conv2_{i}"]["kernel"].shape for i in range(len(taps))]
    assert kernels == [(size, 32, 32) for size in taps]
    assert output(seen["merged_block4"]) == (last, 256 * len(taps), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "steps", "branches", "inputs"),
    [
        ("lstm_v1", {}, 5000, 1, 8),
        ("lstm_v2", {}, 10, 8, 500),
        ("gru_v1", {"branches": "shared"}, 10, 1, 500),
        ("gru_v3", {"frame": 50}, 100, 8, 50),
        ("seresnet_gru_v1", {}, 32, 1, 64),
        ("seresnet_gru_v2", {}, 32, 8, 64),
        ("seresnet_gru_v3", {}, 4, 8, 64),
    ],
)
def test_the_recurrent_branches(name, options, steps, branches, inputs):
    params, seen = (tree.get("rnn") or tree["gru"] for tree in traced(name, (5000, 8), **options))
    assert params["layer1"]["kernel"].shape[:2] == (2 * branches, inputs)
    assert seen["layer2"]["__call__"][0][0].shape[:3] == (steps, branches, 128)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [("lcnn", (691, 8), "at least 692 samples"), ("gru_v1", (64, 8, 3), "no Blocks")],
)
def test_input_that_does_not_fit_is_explained(name, shape, message):
    with pytest.raises(EcgjaxError, match=message):
        traced(name, shape)
