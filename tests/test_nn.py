from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from ecgjax.nn import _conv
from ecgjax.nn._conv import PlaneConv, conv
from ecgjax.nn._dropout import dropout
from ecgjax.nn._recurrent import Recurrent

# time, taps, stride: even and odd, shorter than the kernel, and on either side of a block's end.
CASES = [(128, 32, 1), (129, 32, 1), (127, 32, 2), (257, 32, 2), (1, 32, 2), (7, 16, 1), (50, 1, 3)]
CASES += np.random.default_rng(0).integers([1, 2, 1], [200, 51, 6], (10, 3)).tolist()


def reference(x, kernel, stride, upstream=None):
    """The definition, in float64: the output, or both gradients given the output's."""
    taps, length = len(kernel), -(-len(x) // stride)
    total = max((length - 1) * stride + taps - len(x), 0)
    padded = np.pad(x, ((total // 2, total - total // 2), (0, 0), (0, 0)))
    where = np.arange(length)[:, None] * stride + np.arange(taps)
    if upstream is None:
        return np.einsum("tkcb,kcd->tdb", padded[where], kernel)
    back = np.zeros_like(padded)
    np.add.at(back, where, np.einsum("tdb,kcd->tkcb", upstream, kernel))
    return back[total // 2 :][: len(x)], np.einsum("tkcb,tdb->kcd", padded[where], upstream)


@pytest.mark.parametrize("algorithm", ["direct", "spectral"])
@pytest.mark.parametrize(("time", "taps", "stride"), CASES)
def test_values_and_gradients_match_the_definition(algorithm, time, taps, stride):
    rng = np.random.default_rng(time)
    x, kernel = rng.normal(size=(time, 3, 2)), rng.normal(size=(taps, 3, 5))
    expected = reference(x, kernel, stride)
    upstream = rng.normal(size=expected.shape)

    @jax.jit
    def both(x, kernel, upstream):
        y, backward = jax.vjp(partial(conv, stride=stride, algorithm=algorithm), x, kernel)
        return y, *backward(upstream)

    wanted = expected, *reference(x, kernel, stride, upstream)
    for ours, theirs in zip(both(x, kernel, upstream), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize(("taps", "direct"), [(3, True), (32, False)])
def test_auto_chooses_by_kernel_length(taps, direct):
    program = jax.make_jaxpr(conv)(jnp.zeros((256, 12, 4)), jnp.zeros((taps, 12, 12)))
    assert ("conv_general_dilated" in str(program)) == direct


@pytest.mark.parametrize(
    ("leads", "size", "strides"),
    [(12, (12, 12), (1, 1)), (12, (12, 12), (2, 12)), (8, (9, 3), (3, 2)), (1, (12, 12), (1, 1))],
)
def test_plane_conv_is_a_2d_convolution(leads, size, strides):
    x = jax.random.normal(jax.random.key(0), (2, 45, leads))
    ours, variables = jax.jit(PlaneConv(5, size, strides).init_with_output)(jax.random.key(1), x)
    kernel, layout = variables["params"]["kernel"], ("NHWC", "HWIO", "NHWC")
    theirs = jax.lax.conv_general_dilated(
        x[..., None], kernel, strides, "SAME", dimension_numbers=layout
    )
    np.testing.assert_allclose(ours, theirs.transpose(1, 3, 0, 2).reshape(ours.shape), atol=2e-5)


@pytest.mark.parametrize("rate", [0.1, 0.8])
def test_dropout_masks_are_independent_and_unbiased(rate):
    first, second = (
        np.asarray(dropout(jnp.ones((512, 12, 96)), rate, jax.random.key(seed))) for seed in (0, 1)
    )
    assert np.mean(first == 0) == pytest.approx(rate, abs=0.003)
    assert first.mean() == pytest.approx(1, abs=0.01)
    for other in (second, *(np.roll(first, 1, axis) for axis in range(3))):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.006
    binomial = np.sqrt(rate * (1 - rate) / 96)
    assert np.mean(first == 0, axis=2).std() == pytest.approx(binomial, rel=0.05)


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("taps", [3, 12])
def test_valid_groups_are_separate_convolutions(monkeypatch, on_cpu, taps):
    monkeypatch.setattr(_conv, "_on_cpu", lambda: on_cpu)
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(40, 3, 2, 5)), rng.normal(size=(taps, 2, 3, 4))
    windows = np.lib.stride_tricks.sliding_window_view(x, taps, axis=0)
    expected = np.einsum("tgcbk,kcgf->tgfb", windows, kernel).reshape(-1, 12, 5)
    arrays = jnp.asarray(x.reshape(40, 6, 5)), jnp.asarray(kernel.reshape(taps, 2, 12))
    np.testing.assert_allclose(conv(*arrays, valid=True), expected, atol=1e-4)
    program = str(jax.make_jaxpr(partial(conv, valid=True))(*arrays))
    assert ("feature_group_count=3" in program) == (not on_cpu)


def test_a_blocks_slices_are_the_channels_of_the_plane():
    block = jax.random.normal(jax.random.key(0), (2, 30, 12, 5))
    y, variables = PlaneConv(3, (12, 12)).init_with_output(jax.random.key(1), block)
    layout = "NHWC", "HWIO", "NHWC"
    expected = jax.lax.conv_general_dilated(
        block, variables["params"]["kernel"], (1, 1), "SAME", dimension_numbers=layout
    )
    np.testing.assert_allclose(y.reshape(30, 3, 2, 12).transpose(2, 0, 3, 1), expected, atol=1e-4)


def numpy_recurrence(cell, x, kernel, loop, bias, inner_bias):
    """One direction of one branch, from the textbook equations. `x` is (time, batch, channel)."""
    out = memory = np.zeros((x.shape[1], len(loop)))
    for step in x:
        if cell == "lstm":
            i, f, g, o = np.split(step @ kernel + out @ loop + bias, 4, axis=1)
            memory = expit(f) * memory + expit(i) * np.tanh(g)
            out = expit(o) * np.tanh(memory)
        else:
            (r, z, n), own = np.split(step @ kernel + bias, 3, 1), np.split(out @ loop, 3, 1)
            new = np.tanh(n + expit(r + own[0]) * (own[2] + inner_bias))
            out = (1 - expit(z + own[1])) * new + expit(z + own[1]) * out
        yield out


@pytest.mark.parametrize("cell", ["lstm", "gru"])
@pytest.mark.parametrize("ways", [1, 2])
def test_scanned_branches_match_a_loop_over_each(cell, ways):
    rng, layer = np.random.default_rng(0), Recurrent(cell, 4, ways == 2)
    x = jnp.asarray(rng.normal(size=(7, 3, 5, 2)))
    shapes = jax.eval_shape(layer.init, jax.random.key(0), x)["params"]
    params = jax.tree.map(lambda leaf: jnp.asarray(rng.normal(size=leaf.shape)), shapes)
    outputs, last = layer.apply({"params": params}, x)
    biases = [params.get(k, np.zeros(6)).reshape(3 * ways, -1) for k in ("bias", "recurrent_bias")]
    for lane in range(3 * ways):
        (branch, way), weights = divmod(lane, ways), (params["kernel"], params["recurrent_kernel"])
        order, features = slice(None, None, 1 - 2 * way), slice(4 * way, 4 * way + 4)
        steps = np.asarray(x)[order, branch].swapaxes(1, 2)
        own = (np.asarray(array[lane]) for array in (*weights, *biases))
        expected = np.array(list(numpy_recurrence(cell, steps, *own))).swapaxes(1, 2)
        np.testing.assert_allclose(outputs[order, branch, features], expected, atol=1e-5)
        np.testing.assert_allclose(last[branch, features], expected[-1], atol=1e-5)
