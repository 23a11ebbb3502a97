import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import ecgjax

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def small():
    """A model with random weights and statistics, and input of odd length."""
    model = ecgjax.models.create("dse_resnet", 3, widths=(4, 4, 8, 8), kernel_size=8)
    rng = np.random.default_rng(0)
    signal, meta = rng.normal(size=(3, 45, 12)).astype("f"), rng.normal(size=(3, 2)).astype("f")
    shapes = jax.eval_shape(model.init, KEY, signal, meta)
    variables = {
        name: jax.tree.map(lambda s, b=bounds: rng.uniform(*b, s.shape).astype("f"), shapes[name])
        for name, bounds in (("params", (-0.4, 0.6)), ("batch_stats", (0.5, 1.5)))
    }
    return model, variables, signal, meta


def numpy_dse_resnet(variables, signal, meta):
    """One record, from the paper's description. Planes are (channel, time, lead)."""

    def conv(x, kernel, stride=1):
        kernel = kernel[:, None] if kernel.ndim == 3 else kernel
        time = (-(-x.shape[1] // stride) - 1) * stride + len(kernel) - x.shape[1]
        pads = [(0, 0)] + [(n // 2, n - n // 2) for n in (time, kernel.shape[1] - 1)]
        filters = kernel.transpose(3, 2, 0, 1)
        maps = [scipy.signal.correlate(np.pad(x, pads), f, "valid")[0] for f in filters]
        return np.array(maps)[:, ::stride]

    def norm(x, name, p, s):
        x = (x.T - s[name]["mean"]) / np.sqrt(s[name]["var"] + 1e-5)
        return (x * p[name]["scale"] + p[name]["bias"]).T

    def dense(x, p):
        return x @ p["kernel"] + p["bias"]

    top = variables["params"], variables["batch_stats"]
    x = stem = norm(conv(signal[None].astype(float), top[0]["stem"]["kernel"]), "stem_norm", *top)
    for number in range(1, 5):
        p, s = (tree[f"block{number}"] for tree in top)
        stride = 2 - number % 2
        y = x if number == 1 else norm(x, "norm1", p, s).clip(0)
        y = norm(conv(y, p["conv1"]["kernel"], stride), "norm2", p, s).clip(0)
        y = conv(y, p["conv2"]["kernel"])
        y[: len(x)] += np.maximum.reduceat(x, np.arange(0, x.shape[1], stride), axis=1)
        x = y
    squeezed = stem.clip(0).mean((1, 2))
    for number in range(1, 5):
        squeezed = dense(squeezed, top[0]["dse"][f"dense{number}"]).clip(0)
    features = norm(x, "final_norm", *top).clip(0).mean((1, 2)) + squeezed
    return dense(np.concatenate([features, dense(meta, top[0]["meta"]).clip(0)]), top[0]["head"])


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["direct", "spectral", "toeplitz"])
def test_each_record_gets_the_numpy_reference(small, algorithm):
    model, variables, signal, meta = small
    logits = jax.jit(model.clone(conv=algorithm).apply)(variables, signal, meta)
    expected = [numpy_dse_resnet(variables, *record) for record in zip(signal, meta, strict=True)]
    np.testing.assert_allclose(logits, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_training_gradients_do_not_depend_on_the_algorithm(small):
    model, variables, signal, meta = small

    def loss(params, algorithm):
        logits, _ = model.clone(conv=algorithm).apply(
            variables | {"params": params},
            signal,
            meta,
            train=True,
            rngs={"dropout": KEY},
            mutable=["batch_stats"],
        )
        return jnp.sum(logits**2)

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    both = (jax.tree.leaves(gradient(variables["params"], a)) for a in ("direct", "spectral"))
    for direct, spectral in zip(*both, strict=True):
        np.testing.assert_allclose(spectral, direct, atol=1e-5 + 1e-3 * np.abs(direct).max())


def test_no_meta_means_unknown(small):
    model, variables, signal, meta = small
    apply = jax.jit(model.apply)
    unknown = apply(variables, signal, None)
    np.testing.assert_allclose(unknown, apply(variables, signal, 0 * meta), rtol=1e-5)
    assert not np.allclose(unknown, apply(variables, signal, meta))


def test_the_default_has_the_papers_layers():
    model = ecgjax.models.create("dse_resnet", num_classes=9)
    signal = jnp.zeros((1, 8192, 12))
    variables = jax.eval_shape(model.init, KEY, signal, None)
    params = variables["params"]
    _, seen = jax.eval_shape(
        lambda v: model.apply(v, signal, capture_intermediates=True), variables
    )

    blocks = [f"block{number}" for number in range(1, 11)]
    widths = [12, 12, 24, 24, 48, 48, 96, 96, 192, 192]
    lengths = [8192, 4096, 4096, 2048, 2048, 1024, 1024, 512, 512, 256]
    assert params["stem"]["kernel"].shape == (12, 12, 1, 12)
    assert [params[b]["conv2"]["kernel"].shape for b in blocks] == [(32, w, w) for w in widths]
    assert [seen["intermediates"][b]["__call__"][0].shape for b in blocks] == [
        (length, width, 12) for length, width in zip(lengths, widths, strict=True)
    ]
    assert [layer["bias"].size for layer in params["dse"].values()] == [24, 48, 96, 192]
    assert params["head"]["bias"].shape == (9,)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dse-resnet", {}, "did you mean 'dse_resnet'"),
        ("dse_resnet", {"width": (4,)}, "did you mean 'model.widths'"),
        ("dse_resnet", {"widths": (8, 4)}, "none smaller"),
        ("dse_resnet", {"dropout": 1}, "less than 1"),
        ("dse_resnet", {"conv": "fft"}, "'spectral'"),
    ],
)
def test_bad_options_are_explained(name, options, message):
    with pytest.raises(ecgjax.EcgjaxError, match=message):
        ecgjax.models.create(name, 9, **options)


@pytest.mark.slow
def test_the_lead_cnn_is_the_same_column_by_column(monkeypatch):
    model = ecgjax.models.create("lcnn", 2, kernel_sizes=(5, 3, 3), pools=(2, 2, 1))
    signal = jax.random.normal(jax.random.key(0), (2, 40, 3))
    together, variables = model.init_with_output(jax.random.key(1), signal)
    monkeypatch.setattr("ecgjax.nn.conv._pooled._CPU_CACHE_SIZE", 0)
    np.testing.assert_allclose(model.apply(variables, signal), together, atol=1e-6)
