import itertools

import numpy as np
import pytest
from helpers import LEADS, counts

from ecgjax import EcgjaxError, Record
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._recipes import load_recipe
from ecgjax.signal._filters import band_pass, fill_gaps, resample
from ecgjax.signal._preprocess import Slicer, condition
from ecgjax.signal._slices import slice_starts


def sine(hz, fs, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(round(seconds * fs)) / fs)[:, None]


@pytest.mark.parametrize("fs", [100.0, 257.0, 360.0, 511.75, 1000.0])
def test_resampling_keeps_time_and_amplitude(fs):
    result = resample(sine(7, fs) + 5, fs, 500.0)
    np.testing.assert_allclose(result[100:-100], sine(7, 500)[100:-100] + 5, atol=0.005)


def test_resampling_does_not_alias():
    assert np.abs(resample(sine(90, 500), 500.0, 100.0)[20:-20]).max() < 0.01


@pytest.mark.parametrize(("hz", "gain"), [(0.05, 0), (0.5, 0.5), (10, 1), (49, 0.5), (150, 0)])
def test_band_pass_is_a_butterworth_without_delay(hz, gain):
    wave = sine(hz, 500, 60)
    filtered = band_pass(wave, 500.0, (0.5, 49.0))
    np.testing.assert_allclose(filtered[5000:-5000], gain * wave[5000:-5000], atol=0.005)


def test_a_beat_at_the_edge_leaves_the_baseline_alone():
    beat = np.exp(-0.5 * (np.arange(5000) / 5) ** 2)[:, None]
    assert np.abs(band_pass(beat, 500.0, (0.5, 49.0))[50:]).max() < 0.05


def test_gaps_are_bridged():
    signal = np.array([[np.nan, 1, np.nan, 3], [np.nan] * 4]).T
    assert fill_gaps(signal).T.tolist() == [[1, 1, 2, 3], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("samples", "count"), [(3000, 1), (8192, 1), (12287, 1), (12288, 3), (16384, 4), (72000, 17)]
)
def test_the_papers_slicing_rule(samples, count):
    assert slice_starts(samples, 8192, "paper") == [4096 * index for index in range(count)]


def test_cover_leaves_nothing_out_and_pads_only_short_records():
    for samples, length in np.random.default_rng(0).integers(2, 3000, (200, 2)).tolist():
        starts = slice_starts(samples, length, "cover")
        assert (starts[0], starts[-1]) == (0, max(samples - length, 0))
        assert all(0 < hop <= (length + 1) // 2 for hop in np.diff(starts))


def test_minmax_spans_the_whole_plane_and_padding_is_zero():
    signal = counts().astype(np.float32) + 500
    piece = Slicer(signal, Preprocess(slice_length=1500)).at(0)
    np.testing.assert_allclose(
        piece[:1000], -3 + 6 * (signal - signal.min()) / np.ptp(signal), atol=1e-5
    )
    assert piece.shape == (1500, 12)
    assert not piece[1000:].any()


def test_leads_are_matched_by_name():
    order = np.random.default_rng(0).permutation(12)
    shuffled = Record(counts()[:, order], 500, [LEADS[index].lower() for index in order])
    np.testing.assert_array_equal(condition(shuffled, Preprocess(band_hz=(0, 0))), counts())


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (Record(counts(leads=11), 500, LEADS[:11]), "lead V6 is missing"),
        (Record(counts(leads=13), 500, (*LEADS, "I")), "two signals are named I"),
        (Record(np.full((100, 12), np.nan), 500, LEADS), "flat or missing"),
    ],
)
def test_unusable_records(record, message):
    with pytest.raises(EcgjaxError, match=message):
        condition(record, Preprocess())


@pytest.mark.parametrize("samples", [1000, 2049, 5000, 9001, 12 * 2048, 30_000])
def test_a_block_has_the_papers_overlap(samples):
    settings = Preprocess(slicing="block", slice_length=2048, normalize="none")
    signal = np.tile(np.arange(1, samples + 1, dtype=np.float32)[:, None], 12)
    slicer = Slicer(signal, settings)
    (block,) = map(slicer.at, slicer.starts)
    overlap = np.clip((12 * 2048 - samples) // 11, 0, 2048)
    expected = np.arange(1, 2049)[:, None] + np.arange(12) * (2048 - overlap)
    assert block.shape == (2048, 12, 12)
    np.testing.assert_array_equal(block[:, 5], np.where(expected <= samples, expected, 0))
    assert block.max() == min(samples, 12 * 2048)


def test_the_lead_cnn_sees_1700_centred_samples_after_the_first_25():
    signal = np.random.default_rng(0).standard_normal((2000, 8), np.float32) + 3
    slicer = Slicer(signal, load_recipe("ccdd_lcnn")[0].preprocess)
    (piece,) = map(slicer.at, slicer.starts)
    np.testing.assert_allclose(piece, signal[25:1725] - signal[25:1725].mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("pair", list(itertools.combinations(range(6), 2)))
def test_any_two_limb_leads_give_the_others(pair):
    right, left, foot = np.random.default_rng(0).normal(size=(3, 500))
    limbs = [left - right, foot - right, foot - left]
    limbs += [right - (left + foot) / 2, left - (right + foot) / 2, foot - (right + left) / 2]
    limbs = np.array(limbs).T
    record = Record(limbs[:, pair], 500, [LEADS[i] for i in pair])
    derived = condition(record, Preprocess(leads=LEADS[:6], band_hz=(0, 0)))
    np.testing.assert_allclose(derived, limbs, atol=1e-5)


def test_missing_leads_are_flat_only_on_request_and_leave_the_scale_alone():
    signal = np.random.default_rng(0).normal(size=(900, 1))
    record, settings = Record(signal, 500, ["V2"]), Preprocess(normalize="zscore", slice_length=900)
    with pytest.raises(EcgjaxError, match="missing_leads=zero"):
        condition(record, settings)
    settings = settings.model_copy(update={"missing_leads": "zero"})
    piece = Slicer(condition(record, settings), settings).at(0)
    np.testing.assert_allclose(piece.std(axis=0), np.eye(12)[7], atol=1e-5)
    with pytest.raises(EcgjaxError, match="are missing"):
        condition(Record(signal, 500, ["MLII"]), settings)
