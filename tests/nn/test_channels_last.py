"""The CPU's forward pass of short kernels, against XLA's plain convolution."""

import jax
import numpy as np
import pytest

from ecgjax import models
from ecgjax.nn._platform import channels_last, tracing_for
from ecgjax.nn.conv._layers import conv
from ecgjax.runtime._cpu import compiler_options


@pytest.mark.parametrize("valid", [False, True])
def test_a_convolution_is_the_same(valid):
    rng = np.random.default_rng(0)
    for taps, stride in [(1, 1), (1, 2), (4, 2), (5, 1), (7, 3), (9, 2)]:
        x, kernel = (jax.numpy.array(rng.normal(size=n)) for n in [(37, 5, 3), (taps, 5, 6)])
        wanted = conv(x, kernel, stride, "direct", valid)
        with channels_last(True):
            np.testing.assert_allclose(conv(x, kernel, stride, "auto", valid), wanted, atol=1e-4)


@pytest.mark.parametrize("name", ["unet_segmenter", "resnet1d_s4"])
def test_a_network_is_the_same_and_gets_ynnpacks_layout(name):
    model, rng = models.create(name, 3, widths=(8, 16)), np.random.default_rng(0)
    signal = rng.normal(size=(2, 101, 3)).astype("f")
    shapes = jax.eval_shape(model.init, jax.random.key(0), signal)
    variables = jax.tree.map(lambda x: rng.normal(0, 0.2, x.shape).astype("f"), shapes)
    variables["batch_stats"] = jax.tree.map(lambda x: 1 + x, variables["batch_stats"])
    options = compiler_options("cpu", short_kernels=True)
    with channels_last(True):
        lowered = jax.jit(tracing_for("cpu")(model.apply)).lower(variables, signal)
    assert "[b, 0, 1, f]" in lowered.as_text()
    wanted = jax.jit(model.clone(conv="direct").apply)(variables, signal)
    np.testing.assert_allclose(lowered.compile(options)(variables, signal), wanted, atol=1e-4)
