"""Whole batches from 16 bits, against the slices that are made one at a time."""

from functools import partial

import numpy as np
import pytest
import scipy.stats
from helpers import quick_jit

from ecgjax.config._recipes import load_recipe
from ecgjax.data.pipeline._packed import finish, gather
from ecgjax.data.pipeline._pipeline import Feed, Pipeline
from ecgjax.data.pipeline._sampling import Order
from ecgjax.signal._hashed import HashedRandom, seeds_at
from ecgjax.signal._preprocess import Slicer
from ecgjax.tasks._setup import set_up

PLAIN = {"shift": 0, "noise": 0, "lead_gain": 1, "lead_dropout": 0, "lead_mix": 0}
IN_MV = {"normalize": "center", "missing_leads": "zero", "slice_length": 500}
SUBSETS = {"lead_subsets": 0.6, "lead_sets": [["I"], ["II", "aVF"], []], "handheld": 0.7}
AMPLITUDES = {"noise": 1, "lead_gain": 1.5, "lead_dropout": 0.2, "offset": 0.2, "lead_mix": 0.3}
CASES = {
    "amplitudes": {"augment": AMPLITUDES, "preprocess": {"erase": ["V1"], "normalize": "minmax"}},
    "leads": {"augment": SUBSETS | {"shorten": 0.3, "noise": 0.5}, "preprocess": IN_MV},
    "padding": {"augment": {"shift": 300, "noise": 1}, "preprocess": {"slice_length": 1200}},
    "mixup": {"augment": {"mixup": 0.4}, "train": {"class_weights": "inverse", "balance": True}},
}


def pipeline_of(folder, settings, size=16, version=6, recipe="demo"):
    config, card = load_recipe(recipe, {"train.batch_size": size, **settings})
    setup = set_up(config, card, [folder])
    return Pipeline(setup.examples(), config, version=version), setup


@pytest.mark.parametrize("normalize", ["minmax", "zscore", "center", "none"])
@pytest.mark.parametrize("length", [300, 1200])
def test_without_augmentation_they_are_the_slices_of_prediction(simulated, normalize, length):
    settings = {"normalize": normalize, "slice_length": length, "erase": ["V2"]}
    pipeline, setup = pipeline_of(simulated, {"augment": PLAIN, "preprocess": settings}, 40)
    chosen, batch = pipeline.sent(Feed("indices"))[3], pipeline.batches[3]
    for row, (record, start) in enumerate(
        zip(chosen["record"].flat, chosen["start"].flat, strict=True)
    ):
        name = setup.division.parts.train[record].id
        slicer = Slicer(setup.dataset.read(name)[0], setup.config.preprocess)
        assert start in slicer.starts
        np.testing.assert_allclose(batch["signal"][row], slicer.at(int(start)), atol=3e-4)
        assert batch["label"][row] == setup.dataset.classes[name][0]


def test_an_offset_or_one_wild_lead_costs_the_others_no_precision(tmp_path):
    rng, leads = np.random.default_rng(0), ["I", "V1", "V2"]
    signals = rng.normal(0, 0.2, (12, 400, 3)) * [1, 1, 500] + [300, 0, 0]
    for index, signal in enumerate(signals):
        np.savez(tmp_path / f"r{index}.npz", signal=signal, fs=100, units="mV", leads=leads)
    rows = "".join(f"r{index},{'AF' if index % 2 else 'Normal'}\n" for index in range(12))
    (tmp_path / "labels.csv").write_text(f"record,label\n{rows}")
    keys = {"leads": leads, "normalize": "none", "band_hz": [0, 0], "slice_length": 400}
    pipeline, _ = pipeline_of(tmp_path, {"augment": PLAIN, "preprocess": keys | {"repair": False}})
    for example in pipeline.batches[0]["signal"]:
        assert abs(signals - example)[..., :2].max(axis=(1, 2)).min() < 1e-4


@pytest.mark.parametrize("case", [*CASES, "pairs"])
def test_the_host_the_stream_and_the_device_make_the_same_batch(simulated, case):
    recipe = "pretrain" if case == "pairs" else "demo"
    pipeline, setup = pipeline_of(simulated, CASES.get(case, {}), 15, recipe=recipe)
    config, expected = setup.config, pipeline.batches[7]
    chosen = {key: x[2] for key, x in pipeline.sent(Feed("indices", 4))[5].items()}
    cut = partial(gather, length=config.preprocess.slice_length)
    raw = quick_jit(cut)(pipeline.packed.tables(), chosen)
    np.testing.assert_equal(
        {k: np.array(x) for k, x in raw.items()}, pipeline.sent(Feed("16 bits"))[7]
    )
    made = quick_jit(partial(finish, augment=config.augment, settings=config.preprocess))(raw)
    assert made.keys() == expected.keys() >= ({"other"} if case == "pairs" else {"label"})
    for key, value in expected.items():
        np.testing.assert_allclose(made[key], value, atol=1e-3, err_msg=key)


@pytest.mark.parametrize("case", CASES)
def test_they_are_distributed_as_single_examples_are(simulated, case):
    def statistics(version):
        x = pipeline_of(simulated, CASES[case], 1500, version)[0].batches[0]["signal"]
        is_flat = np.ptp(x[:, 400:450], axis=1) < 1e-6
        steps = np.median(abs(np.diff(x[:, 400:, 0])), axis=1)
        return x.std(axis=(1, 2)), steps, x[:, :, 0].mean(1), is_flat.sum(1), x.any(2).sum(1)

    for ours, theirs in zip(statistics(6), statistics(5), strict=True):
        assert scipy.stats.ks_2samp(ours.round(4), theirs.round(4)).statistic < 0.07


def test_each_pool_is_gone_through_in_a_new_order_however_it_is_asked():
    pools = [np.arange(7), np.arange(7, 10), np.arange(10, 31)]
    items = Order(pools, 0)(np.arange(3 * 42))
    for pool in pools:
        epochs = items[np.isin(items, pool)].reshape(-1, len(pool))
        assert (np.sort(epochs) == pool).all()
        assert len(np.unique(epochs, axis=0)) > 1
    order = Order(pools, 0)
    assert [order(np.array([at]))[0] for at in range(125, -1, -1)] == items[::-1].tolist()
    assert (Order(pools, 1)(np.arange(126)) != items).any()


def test_hashed_numbers_are_uniform_normal_and_independent():
    rng = HashedRandom(seeds_at(0, 0, 2**32 - 1000 + np.arange(2000)))
    first, second, normal = rng.random(50), rng.random(50), rng.standard_normal(50)
    assert scipy.stats.kstest(first.ravel(), "uniform").pvalue > 0.01
    assert scipy.stats.kstest(normal.ravel(), "norm").pvalue > 0.01
    for a, b in ((first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.01
    counts = np.unique(rng.int8(3, 101), return_counts=True)[1]
    assert len(counts) == 256
    assert scipy.stats.chisquare(counts).pvalue > 0.01


def test_a_seed_gives_the_draws_that_its_runs_began_with():
    """If this changes, raise DRAWS_VERSION and keep these for the runs that have 6."""
    assert Order([np.arange(5), np.arange(5, 8)], 1)(np.arange(8)).tolist() == [
        0,
        6,
        7,
        2,
        3,
        5,
        6,
        4,
    ]
    rng = HashedRandom(seeds_at(1, 2, np.array([3, 2**40])))
    assert (rng.int8(2).tolist(), rng.seeds().tolist()) == (
        [[23, -15], [-93, -56]],
        [264997441, 801466692],
    )


@pytest.mark.slow
def test_worker_processes_stream_the_same_16_bits(simulated):
    pipeline, feed = pipeline_of(simulated, CASES["mixup"])[0], Feed("16 bits")
    with pipeline.between(2, 9, 2, feed) as stream:
        np.testing.assert_equal(list(stream), list(pipeline.sent(feed)[2:9]))
