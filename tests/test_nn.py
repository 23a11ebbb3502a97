from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ecgjax.nn._conv import PlaneConv, conv
from ecgjax.nn._dropout import dropout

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
