from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quick_jit
from scipy.special import expit

from ecgjax.nn import _recurrences
from ecgjax.nn._dropout import dropout
from ecgjax.nn._mode import Mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._platform import tracing_for
from ecgjax.nn._pool import global_max, max_pool
from ecgjax.nn._recurrent import Recurrent
from ecgjax.nn.conv import _frames, _layers, _spectral
from ecgjax.nn.conv._cost import Layer, cheapest
from ecgjax.nn.conv._layers import PlaneConv, conv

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


def check_against_the_definition(algorithm, time, taps, stride, batch=2):
    rng = np.random.default_rng(time)
    x, kernel = rng.normal(size=(time, 3, batch)), rng.normal(size=(taps, 3, 5))
    expected = reference(x, kernel, stride)
    upstream = rng.normal(size=expected.shape)

    @quick_jit
    def both(x, kernel, upstream):
        y, backward = jax.vjp(partial(conv, stride=stride, algorithm=algorithm), x, kernel)
        return y, *backward(upstream)

    wanted = expected, *reference(x, kernel, stride, upstream)
    for ours, theirs in zip(both(x, kernel, upstream), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("algorithm", ["direct", "spectral", "toeplitz"])
@pytest.mark.parametrize(("time", "taps", "stride"), CASES)
def test_values_and_gradients_match_the_definition(algorithm, time, taps, stride):
    check_against_the_definition(algorithm, time, taps, stride)


@pytest.mark.slow
@pytest.mark.parametrize("form", [(1, 0), (3, 0), (16, 0), (1, 12), (2, 7), (4, 4), (3, 48)])
@pytest.mark.parametrize("stride", [1, 2])
def test_every_form_is_exact_also_when_it_forgets_its_spectrum(monkeypatch, form, stride):
    monkeypatch.setattr(_layers, "cheapest", lambda *_: form)
    monkeypatch.setattr(_spectral, "_REMAT_MIN_SIZE", 0)
    check_against_the_definition("spectral", 211, 11, stride)


@pytest.mark.parametrize("algorithm", ["spectral", "toeplitz"])
@pytest.mark.parametrize("aliasing", [1, 10**9])  # every product aliases, or none does
def test_wide_products_are_exact_with_their_matrices_transposed(monkeypatch, algorithm, aliasing):
    transposed, by_eigen = [], _frames._by_eigen
    monkeypatch.setattr(_frames, "_ALIASING_COLUMNS", aliasing)
    monkeypatch.setattr(_frames, "_MIN_EIGEN_MACS", 0)
    monkeypatch.setattr(_frames, "_by_eigen", lambda *x: transposed.append(1) or by_eigen(*x))
    with tracing_for("cpu"):
        check_against_the_definition(algorithm, 199, 11, 2, batch=67 + (aliasing == 1))
    assert transposed


@pytest.mark.parametrize(
    ("layer", "spectral"),
    [
        (Layer(32, 1, 96, 96, 1024, 96), True),
        (Layer(21, 1, 1, 6, 1680, 560), False),
        (Layer(3, 1, 128, 128, 5, 64), False),
        (Layer(301, 1, 64, 64, 5000, 8), True),
    ],
)
def test_auto_transforms_only_where_that_saves_work(layer, spectral):
    assert bool(cheapest(layer, "auto").bins) == spectral


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_auto_leaves_the_direct_convolution_to_the_accelerator_that_it_is_compiled_for(platform):
    """Inside a compiled loop, as with train.accumulate, a CPU's is ten times as slow."""
    gradient = jax.jit(jax.grad(lambda *given: conv(*given).sum(), (0, 1)))
    traced = gradient.trace(jnp.zeros((256, 12, 32)), jnp.zeros((3, 12, 12)))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert (".convolution" in text) == (platform != "cpu") == (".dot_general" not in text)


@pytest.mark.parametrize("algorithm", ["spectral", "toeplitz"])
def test_forward_mode_works_for_short_kernels_at_any_size(monkeypatch, algorithm):
    monkeypatch.setattr(_spectral, "_REMAT_MIN_SIZE", 0)
    rng = np.random.default_rng(0)
    (x, d_x), (kernel, d_kernel) = rng.normal(size=(2, 61, 3, 2)), rng.normal(size=(2, 7, 3, 5))
    push = quick_jit(partial(jax.jvp, partial(conv, algorithm=algorithm)))
    expected = reference(d_x, kernel, 1) + reference(x, d_kernel, 1)
    np.testing.assert_allclose(push((x, kernel), (d_x, d_kernel))[1], expected, atol=1e-4)


@pytest.mark.parametrize("train", [True, False])
def test_batch_norm_is_flaxs(train):
    rng = np.random.default_rng(0)
    x, upstream = jnp.asarray(rng.normal(3, 2, (2, 20, 3, 4)))
    ours = batch_norm(Mode(train), "norm")
    theirs = nn.BatchNorm(use_running_average=not train, axis=1, momentum=0.9)
    first = theirs.init(jax.random.key(0), x)
    np.testing.assert_equal(*jax.device_get((ours.init(jax.random.key(0), x), first)))
    variables = jax.tree.map(lambda leaf: rng.uniform(1, 2, leaf.shape).astype("f"), first)

    def everything(layer):
        def apply(params, x):
            return layer.apply({**variables, "params": params}, x, mutable=["batch_stats"])

        y, backward, statistics = jax.vjp(apply, variables["params"], x, has_aux=True)
        return y, statistics, backward(upstream)

    close = partial(np.testing.assert_allclose, atol=1e-4, rtol=1e-5)
    jax.tree.map(close, *(quick_jit(partial(everything, layer))() for layer in (ours, theirs)))


@pytest.mark.slow
def test_max_pool_sends_the_gradient_to_the_first_largest():
    x = jnp.array([1.0, 5, 5, 2, 2, 2, 0, -1, 3, 9]).reshape(-1, 1, 1)
    y, backward = jax.vjp(partial(max_pool, size=3), x)
    assert y.ravel().tolist() == [5, 2, 3]
    assert backward(y)[0].ravel().tolist() == [0, 5, 0, 2, 0, 0, 0, 0, 3, 0]
    y, backward = jax.vjp(global_max, x[:9])
    assert backward(y)[0].ravel().tolist() == [0, 5, 0, 0, 0, 0, 0, 0, 0]


@pytest.mark.slow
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
@pytest.mark.parametrize(("taps", "algorithm"), [(3, "auto"), (3, "toeplitz"), (12, "spectral")])
def test_valid_groups_are_separate_convolutions(on_cpu, taps, algorithm):
    conv = tracing_for("cpu" if on_cpu else "tpu")(_layers.conv)
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(40, 3, 2, 5)), rng.normal(size=(taps, 2, 3, 4))
    windows = np.lib.stride_tricks.sliding_window_view(x, taps, axis=0)
    expected = np.einsum("tgcbk,kcgf->tgfb", windows, kernel).reshape(-1, 12, 5)
    arrays = jnp.asarray(x.reshape(40, 6, 5)), jnp.asarray(kernel.reshape(taps, 2, 12))
    np.testing.assert_allclose(conv(*arrays, 1, algorithm, valid=True), expected, atol=1e-4)
    program = str(jax.make_jaxpr(partial(conv, valid=True))(*arrays))
    assert ("feature_group_count=3" in program) == (not on_cpu)


@pytest.mark.slow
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
            (r, z, n), recurrent = np.split(step @ kernel + bias, 3, 1), np.split(out @ loop, 3, 1)
            new = np.tanh(n + expit(r + recurrent[0]) * (recurrent[2] + inner_bias))
            out = (1 - expit(z + recurrent[1])) * new + expit(z + recurrent[1]) * out
        yield out


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["lstm", "gru"])
@pytest.mark.parametrize(("ways", "branches"), [(1, 3), (2, 3), (1, 1), (2, 1)])
def test_scanned_branches_match_a_loop_over_each(cell, ways, branches):
    rng, layer = np.random.default_rng(0), Recurrent(cell, 4, ways == 2)
    x = jnp.asarray(rng.normal(size=(7, branches, 5, 2)))
    shapes = jax.eval_shape(layer.init, jax.random.key(0), x)["params"]
    params = jax.tree.map(lambda leaf: jnp.asarray(rng.normal(size=leaf.shape)), shapes)
    outputs, last = layer.apply({"params": params}, x)
    biases = [
        params.get(k, np.zeros(6)).reshape(branches * ways, -1) for k in ("bias", "recurrent_bias")
    ]
    for lane in range(branches * ways):
        (branch, way), weights = divmod(lane, ways), (params["kernel"], params["recurrent_kernel"])
        order, features = slice(None, None, 1 - 2 * way), slice(4 * way, 4 * way + 4)
        steps = np.asarray(x)[order, branch].swapaxes(1, 2)
        of_lane = (np.asarray(array[lane]) for array in (*weights, *biases))
        expected = np.array(list(numpy_recurrence(cell, steps, *of_lane))).swapaxes(1, 2)
        np.testing.assert_allclose(outputs[order, branch, features], expected, atol=1e-5)
        np.testing.assert_allclose(last[branch, features], expected[-1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "gates"), [("lstm", 4), ("gru", 3)])
def test_the_cells_own_derivatives_are_those_of_their_plain_scans(cell, gates):
    rng = np.random.default_rng(0)
    shapes = [(9, 2, 5 * gates), (5, 5 * gates), (5 * gates,), (5,)][: 7 - gates]
    point, direction = (tuple(jnp.asarray(rng.normal(size=s)) for s in shapes) for _ in "12")
    upstream = rng.normal(size=(9, 2, 5)).astype("f")

    def both_modes(function):
        return jax.jvp(function, point, direction), jax.vjp(function, *point)[1](upstream)

    def plain(*arguments):
        return getattr(_recurrences, f"_{cell}")(*arguments)[0]

    results = (quick_jit(partial(both_modes, f))() for f in (getattr(_recurrences, cell), plain))
    jax.tree.map(partial(np.testing.assert_allclose, atol=2e-5, rtol=1e-4), *results)


@pytest.mark.parametrize("algorithm", ["spectral", "toeplitz"])
@pytest.mark.parametrize("platforms", [("cpu", "tpu"), ("tpu", "cpu")])
def test_a_trace_for_one_platform_is_not_reused_for_another(algorithm, platforms):
    """Only a CPU's form has barriers."""
    x, kernel = jnp.zeros((2048, 16, 40 + platforms.index("cpu"))), jnp.zeros((16, 16, 16))
    for platform in platforms:
        with tracing_for(platform):
            traced = jax.make_jaxpr(lambda x, k: _layers.conv(x, k, 1, algorithm))(x, kernel)
        assert ("optimization_barrier" in str(traced)) == (platform == "cpu")
