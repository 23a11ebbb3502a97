"""Our filter, resampler and peak finder exist for their speed, and must equal SciPy's."""

import inspect
from fractions import Fraction

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
import scipy.signal

from ecgjax.signal import _filters, _hum, _settling
from ecgjax.signal._filters import band_pass_design
from ecgjax.signal._order import median, moving_max, quantile
from ecgjax.signal._qrs import peaks_above

# Without the tests' checks of shapes, as users pass one lead or a stack too.
band_pass, resample = map(inspect.unwrap, (_filters.band_pass, _filters.resample))


def wandering(seed, *shape):
    return 50 + np.random.default_rng(seed).normal(size=shape).cumsum(axis=0) / 30


@pytest.mark.parametrize("order", [1, 2, 3, 8])
@pytest.mark.parametrize(
    ("fs", "band"),
    [(100, (0.5, 40)), (100, (1, 49.9)), (2000, (0.05, 150)), (360, (0.67, 0)), (500, (0, 3))],
)
def test_band_pass_equals_sosfiltfilt(fs, band, order):
    sections, padding = band_pass_design(fs, band, order)
    for shape in [(1, 2), (2, 1), (31,), (32, 3), (1000, 12), (333, 2, 3), (100_001, 1)]:
        signal, mirrored = wandering(order, *shape), min(padding, shape[0] - 1)
        wanted = scipy.signal.sosfiltfilt(sections, signal, 0, padtype="even", padlen=mirrored)
        np.testing.assert_allclose(band_pass(signal, fs, band, order), wanted, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("fs", "target"), [(100, 128), (100, 250), (500, 100), (360, 128), (12_800, 100), (257, 500)]
)
def test_resampling_equals_resample_poly(fs, target, dtype):
    up, down = Fraction(target, fs).as_integer_ratio()
    for shape in [(1, 2), (7,), (1000, 12), (333, 2, 3), (20_001, 1)]:
        signal = (wandering(fs, *shape) - 50).astype(dtype)
        mean = signal.mean(axis=0)
        wanted = scipy.signal.resample_poly(signal - mean, up, down, padtype="edge") + mean
        found = resample(signal, fs, target)
        assert (found.shape, found.dtype) == (wanted.shape, dtype)
        np.testing.assert_allclose(found, wanted, atol=100 * np.finfo(dtype).eps, rtol=0)


def test_peaks_equal_find_peaks_with_plateaus_and_ties():
    rng = np.random.default_rng(0)
    for _ in range(300):
        values = rng.normal(size=rng.integers(1, 200)).round(rng.integers(3))
        least, distance = rng.normal(size=len(values)) - 0.5, rng.integers(2, 30) / 2
        wanted = scipy.signal.find_peaks(values, least, distance=distance)[0]
        assert peaks_above(values, least, distance).tolist() == wanted.tolist()


def test_a_lead_of_nan_leaves_the_others_alone():
    signal = wandering(0, 500, 3)
    spoilt = signal * [1, np.nan, 1]
    for work in (lambda x: band_pass(x, 100, (0.5, 40)), lambda x: resample(x, 100, 128)):
        np.testing.assert_allclose(work(spoilt), work(signal) * [1, np.nan, 1], atol=1e-9)


@pytest.mark.parametrize(("fs", "band"), [(100, (0.5, 40)), (2000, (0.5, 0)), (8000, (8, 22))])
def test_single_precision_is_good_to_a_hundredth_of_a_microvolt(fs, band):
    signal = (300 + np.random.default_rng(0).normal(size=(20 * fs, 3))).astype(np.float32)
    found = _filters.band_pass32(signal, fs, band)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, band_pass(signal, fs, band), atol=1e-5, rtol=0)


def test_quantiles_and_moving_maxima_equal_the_libraries():
    rng = np.random.default_rng(0)
    for _ in range(100):
        values, span = rng.normal(size=rng.integers(1, 30, 2)), int(rng.integers(1, 40))
        np.testing.assert_array_equal(median(values), np.median(values, axis=0))
        for share in (0, 0.25, 0.4, 0.7, 1):
            wanted = np.quantile(values, share, axis=0)
            np.testing.assert_allclose(quantile(values, share), wanted, atol=1e-12)
        for x in (values, values.T > 1, values[0]):
            np.testing.assert_array_equal(
                moving_max(x, span), scipy.ndimage.maximum_filter1d(x, span)
            )


@pytest.mark.parametrize("knots", [5, 20, 120])
def test_the_settling_baseline_equals_the_smoothing_spline(knots):
    levels, places, apart = wandering(knots, knots, 3), np.linspace(-0.5, knots - 1, 333), 0.48
    wanted = scipy.interpolate.make_smoothing_spline(apart * np.arange(knots), levels, lam=0.02)
    found = _settling._spline(levels, 0.02 / apart**3, places)
    np.testing.assert_allclose(found, wanted(apart * places), rtol=0, atol=1e-9)


@pytest.mark.parametrize("samples", [150, 1000])
def test_hum_is_the_same_by_either_convolution(samples, monkeypatch):
    signal = wandering(0, samples, 2).astype("f") + np.sin(2.5 * np.arange(samples))[:, None]
    signal[40:60, 0] = np.nan
    direct = _hum._sine_near(signal, 100, 40)
    monkeypatch.setattr(_hum, "_MAX_DIRECT_MACS", 0)
    np.testing.assert_allclose(direct, _hum._sine_near(signal, 100, 40), atol=1e-9)
