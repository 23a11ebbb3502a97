from collections import Counter
from functools import partial

import numpy as np
import pytest
from helpers import batches_of, quick_jit
from sklearn.utils.class_weight import compute_sample_weight

from ecgjax.config._data_keys import Hints
from ecgjax.config._recipes import load_recipe
from ecgjax.data._classes import Truth
from ecgjax.data._dataset import open_dataset
from ecgjax.data._source import Source
from ecgjax.data.pipeline import _pipeline, _slices
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.io._folders import list_records
from ecgjax.signal._augment import add_noise, mix_leads, scale_leads, sines, translate
from ecgjax.signal._preprocess import Slicer
from ecgjax.tasks._task import task_of
from ecgjax.training._device_augment import finish


def slices_of(dataset, config, **more):
    names = list(dataset.entries)
    labels = task_of(config, dataset.card).labels(dataset.truth(names), config.train)
    return RecordSlices(dataset, names, config, labels, **more)


def pipeline(folder, *settings):
    config, card = load_recipe("demo", ["train.batch_size=4", *settings])
    dataset = open_dataset(list_records([folder]), card, config.preprocess, Hints())
    return slices_of(dataset, config), dataset, config


def signals(folder, first, last, *settings):
    examples, _, config = pipeline(folder, *settings)
    return np.array([batch["signal"] for batch in batches_of(examples, config, first, last)])


def test_a_batch_depends_only_on_seed_and_step(unseen):
    whole = signals(unseen, 0, 30, "train.workers=0")
    assert (whole.shape, whole.dtype) == ((30, 4, 896, 12), np.float32)
    np.testing.assert_array_equal(signals(unseen, 17, 25, "train.workers=3"), whole[17:25])
    assert not np.allclose(signals(unseen, 0, 1, "seed=1"), whole[:1])
    assert len({row.tobytes() for batch in whole for row in batch}) == 120  # fresh at each draw


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "processes"), [(1, 0), (7, 0), (1, 2)])
def test_threads_and_processes_change_no_batch(unseen, workers, processes):
    examples, _, config = pipeline(unseen, f"train.workers={workers}")
    alone = list(_pipeline.Pipeline(examples, config).batches[3:20])
    np.testing.assert_equal(batches_of(examples, config, 3, 20, processes=processes), alone)


@pytest.fixture
def reads(monkeypatch):
    counts, read = Counter(), Source.read_unchecked
    monkeypatch.setattr(Source, "read_unchecked", lambda s, n: counts.update([n]) or read(s, n))
    return counts


@pytest.mark.parametrize("hosts", [2, 4])
def test_each_host_reads_only_its_rows(unseen, monkeypatch, reads, hosts):
    monkeypatch.setattr(_slices, "CACHE_FRACTION", 0)
    examples, _, config = pipeline(unseen)
    whole = batches_of(examples, config, 3, 12)
    for host in range(hosts):
        reads.clear()
        rows = [{key: np.split(x, hosts)[host] for key, x in batch.items()} for batch in whole]
        np.testing.assert_equal(batches_of(examples, config, 3, 12, host, hosts), rows)
        assert reads.total() == 9 * 4 // hosts


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["zscore", "center"])
def test_a_device_augments_single_examples_as_the_host_would(unseen, monkeypatch, normalize):
    monkeypatch.setattr(_pipeline, "why_not_packed", lambda _: "this test")

    def both(*settings):
        changes = (
            f"preprocess.normalize={normalize}",
            "preprocess.erase=[V1]",
            "augment.shorten=0.5",
        )
        changes = (
            *changes,
            "augment.lead_gain=1",
            "augment.lead_dropout=0",
            "train.batch_size=96",
            *settings,
        )
        examples, _, config = pipeline(unseen, *changes, "augment.on_device=true")
        step = quick_jit(partial(finish, augment=config.augment, settings=config.preprocess))
        finished = step(batches_of(examples, config, 0, 1)[0])
        assert set(finished) == {"signal", "meta", "label"}
        return signals(unseen, 0, 1, *changes)[0], np.asarray(finished["signal"])

    plain, on_device = both("augment.noise=0")
    np.testing.assert_allclose(on_device, plain, atol=1e-5)
    noises = [noisy - plain for noisy in both("augment.noise=1")]
    assert noises[1].std() == pytest.approx(noises[0].std(), rel=0.1)
    np.testing.assert_array_equal(*(abs(noise).max(axis=2) > 1e-5 for noise in noises))  # padding
    assert abs(noises[1][..., 6]).max() < 1e-5


@pytest.mark.parametrize("grain_from", [1, 10**6])
def test_each_epoch_has_every_slice_once_in_a_new_order(unseen, monkeypatch, grain_from):
    monkeypatch.setattr(_pipeline, "_GRAIN_SHUFFLES_FROM", grain_from)
    monkeypatch.setattr(_pipeline, "why_not_packed", lambda _: "this test")
    plain = "augment.shift=0", "augment.noise=0", "train.batch_size=1"
    batches, dataset, config = pipeline(unseen, *plain)
    expected = Counter()
    for name in dataset.entries:
        slicer = Slicer(dataset.read(name)[0], config.preprocess)
        expected.update((slicer.at(s).tobytes(), dataset.classes[name][0]) for s in slicer.starts)
    size = sum(map(len, batches.pools))
    drawn = [
        (b["signal"].tobytes(), b["label"].item()) for b in batches_of(batches, config, 0, 2 * size)
    ]
    assert Counter(drawn[:size]) == Counter(drawn[size:]) == expected
    assert drawn[:size] != drawn[size:]


@pytest.mark.parametrize(
    ("start", "shift", "samples", "length", "expected"),
    [
        (0, 200, 1900, 1700, range(200)),  # the Lead CNN paper's
        (100, 50, 2000, 1000, range(100, 150)),
        (1000, 50, 2000, 1000, range(951, 1001)),
        (0, 50, 1010, 1000, range(11)),
        (0, 50, 500, 1000, range(-49, 1)),
        (4096, 0, 9000, 8192, [4096]),
    ],
)
def test_translation(start, shift, samples, length, expected):
    rng = np.random.default_rng(0)
    assert {translate(start, shift, samples, length, rng) for _ in range(3000)} == set(expected)


@pytest.mark.parametrize("coarse", [False, True])
def test_noise_has_the_papers_three_parts(coarse):
    noise = add_noise(
        np.zeros((20_000, 300), np.float32), 200, 1.0, np.random.default_rng(0), coarse
    )
    power = 2 * np.abs(np.fft.rfft(noise, axis=0) / len(noise)) ** 2
    hz = np.fft.rfftfreq(len(noise), 1 / 200)

    def band(low, high):
        return power[(hz >= low) & (hz < high)].sum(axis=0).mean()

    # An amplitude uniform in [0, a] has a mean square of a^2 / 3.
    white_per_hz = 0.1**2 / 3 / 3 / 100
    assert band(5, 40) == pytest.approx(35 * white_per_hz, rel=0.15)
    assert band(0, 0.3) == pytest.approx(0.1**2 / 3 / 2, rel=0.15)
    assert band(44, 91) == pytest.approx(0.15**2 / 3 / 2 + 47 * white_per_hz, rel=0.15)
    assert np.abs(noise.mean(axis=0)).max() < 1e-5


def test_hum_above_half_the_rate_does_not_alias():
    noise = add_noise(np.zeros((8000, 50), np.float32), 80, 1.0, np.random.default_rng(0))
    amplitudes = 2 * np.abs(np.fft.rfft(noise, axis=0)) / len(noise)
    assert amplitudes[100:].max() < 0.01


def test_lead_gains_and_dropout():
    rng = np.random.default_rng(0)
    factors = np.array([scale_leads(np.ones((1, 12)), 2, 0.25, rng)[0] for _ in range(2000)])
    assert np.mean(factors == 0) == pytest.approx(0.25, abs=0.01)
    assert np.percentile(factors[factors > 0], [0, 50, 100]) == pytest.approx([0.5, 1, 2], abs=0.02)
    assert all(scale_leads(np.ones((1, 2)), 1, 0.9, rng).any() for _ in range(100))


def test_balancing_draws_the_classes_equally_and_each_record_in_turn(unseen):
    settings = "data.card=normal_abnormal", "train.batch_size=1", "preprocess.slicing=first"
    plain = "augment.shift=0", "augment.noise=0"
    batches, dataset, config = pipeline(unseen, *settings, *plain, "train.balance=true")
    sizes = Counter(classes[0] for classes in dataset.classes.values())
    assert sizes[1] > 4 * sizes[0]
    drawn = [
        (b["label"].item(), b["signal"].tobytes())
        for b in batches_of(batches, config, 0, 2 * sizes[1])
    ]
    assert Counter(label for label, _ in drawn) == {0: sizes[1], 1: sizes[1]}
    assert len(set(drawn)) == len(dataset.entries)

    noisy = signals(unseen, 0, 40, *settings, "train.balance=true")
    assert len({row.tobytes() for row in noisy}) == 40
    np.testing.assert_array_equal(
        signals(unseen, 9, 20, *settings, "train.balance=true"), noisy[9:20]
    )


def test_class_weights():
    def weights(card, rule, truth):
        config, card = load_recipe("demo", [f"data.card={card}", f"train.class_weights={rule}"])
        return task_of(config, card).labels(Truth(truth), config.train)["weight"]

    truth = [(0,), (0,), (0,), (1,)]
    np.testing.assert_allclose(weights("ccdd", "[1,3]", truth), np.array([1, 1, 1, 3]) / 1.5)
    expected = compute_sample_weight("balanced", [0, 0, 0, 1])
    np.testing.assert_allclose(weights("ccdd", "inverse", truth), expected, rtol=1e-6)
    by_log = 1 / np.log([20, 8, 3, 3, 3])
    several = weights("ptbxl", "inverse_log", [(0, 1)] * 8 + [(0,)] * 12 + [(2,)])
    np.testing.assert_allclose(several[0], by_log / by_log.mean(), rtol=1e-6)


def test_subsets_of_leads_look_like_files_with_only_those(unseen):
    quiet = "augment.noise=0", "preprocess.missing_leads=zero", "preprocess.normalize=none"
    rows = np.concatenate(signals(unseen, 0, 60, *quiet, "augment.lead_subsets=1"))
    live = rows.any(axis=1)
    assert set(live[:, :6].sum(axis=1)) == {0, 1, 6}
    assert set(live[:, 6:].sum(axis=1)) == set(range(7))
    assert live.any(axis=1).all()


def test_erased_leads_stay_flat_under_noise_and_offsets(unseen):
    changes = "preprocess.erase=[aVL,V1]", "preprocess.normalize=none", "augment.offset=0.5"
    rows = np.concatenate(signals(unseen, 0, 10, *changes))
    assert np.flatnonzero(~rows.any(axis=(0, 1))).tolist() == [4, 6]
    shifts = rows[..., 0].mean(axis=1)
    assert -0.55 < shifts.min() < -0.3 < 0.3 < shifts.max() < 0.55


@pytest.mark.parametrize("samples", [1, 99, 100, 101, 8192])
def test_sines_by_angle_addition_are_the_plain_ones(samples):
    frequency, phase, amplitude = np.random.default_rng(samples).random((3, 5, 2))
    turns = frequency[..., None] * np.arange(samples) + phase[..., None]
    plain = (amplitude[..., None] * np.sin(2 * np.pi * turns)).sum(axis=1)
    np.testing.assert_allclose(sines(samples, frequency, phase, amplitude), plain, atol=2e-6)


def test_mixing_keeps_the_power_and_adds_as_much_as_asked():
    mixed = mix_leads(np.eye(300, dtype=np.float32), 0.75, np.random.default_rng(0))
    assert np.square(mixed).sum(axis=0).mean() == pytest.approx(1, abs=0.02)
    assert np.diag(mixed).mean() == pytest.approx(0.8, abs=0.01)


def test_mixing_leaks_no_erased_lead():
    config, _ = load_recipe("demo", ["preprocess.erase=[V1]"])
    signal = np.random.default_rng(0).standard_normal((1000, 12), np.float32)
    rows = [
        Slicer(given, config.preprocess).at(0, lambda x: mix_leads(x, 1, np.random.default_rng(0)))
        for given in (signal, signal * np.where(np.arange(12) == 6, 5, 1).astype(np.float32))
    ]
    np.testing.assert_array_equal(*rows)


def test_records_beyond_the_memory_at_hand_are_read_again(unseen, monkeypatch, reads):
    examples, dataset, config = pipeline(unseen, "train.workers=0", "preprocess.slicing=first")
    names = list(dataset.entries)  # as many steps are four passes
    whole, room = batches_of(examples, config, 0, len(names)), dataset.read(names[0])[0].nbytes
    monkeypatch.setattr(_slices, "free_memory_bytes", lambda: 10 * room / _slices.CACHE_FRACTION)
    reads.clear()
    examples = slices_of(dataset, config, readers=2)
    np.testing.assert_equal(batches_of(examples, config, 0, len(names)), whole)
    assert set(reads.values()) == {1, 4}
    assert sum(dataset.source[name].nbytes / 2 for name in names if reads[name] == 1) <= 5 * room


def test_lead_sets_hand_held_leads_and_short_records(unseen):
    def batch(*settings):
        changes = ["preprocess.missing_leads=zero", "preprocess.normalize=none", "augment.noise=0"]
        return signals(unseen, 0, 15, *changes, "augment.lead_dropout=0", *settings)

    sets = "augment.lead_subsets=1", 'augment.lead_sets=[["I"], ["II", "aVF"]]'
    plain, held = batch(*sets), batch(*sets, "augment.handheld=1")
    for each in (plain, held):
        live = {tuple(np.flatnonzero(row)) for row in each.any(axis=-2).reshape(-1, 12)}
        assert live == {(0,), (0, 1, 2, 3, 4, 5)}
    is_single = ~plain[..., 1].any(axis=-1)
    np.testing.assert_array_equal(abs(plain - held).max(axis=(-1, -2)) > 1e-5, is_single)

    short = batch("augment.shorten=0.5")
    shares = short.any(axis=-1).mean(axis=-1)
    assert shares.min() >= 0.5
    assert 0.25 < (shares < 1).mean() < 0.75
