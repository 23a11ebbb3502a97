"""Training and `data check` repair records as `predict` does, but a resumed run stays as it was."""

import json

import numpy as np
import pytest
from formats import ecg
from helpers import LEADS

from ecgjax import read_record
from ecgjax.config._recipes import load_recipe
from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.signal._preprocess import condition, condition_whole
from ecgjax.training._setup import make_plan, with_model_defaults


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("faulty"), ["record,labels"]
    signals = [ecg(fs=100, diagnosis="Normal", seed=seed) for seed in range(8)]
    signals[0], signals[1] = np.pad(signals[0], ((0, 1000), (0, 0))), -signals[1]
    for number, signal in enumerate(signals):
        fs = 50 if number == 2 else 100
        np.savez(folder / f"r{number}.npz", signal=signal, fs=fs, units="mV", leads=LEADS)
        rows.append(f"r{number},{'ab'[number % 2]}")
    (folder / "labels.csv").write_text("\n".join(rows))
    return folder


def planned(folder, *settings, draws=5):
    config, card = load_recipe("custom", ["train.batch_size=4", "train.workers=0", *settings])
    config = with_model_defaults(config, card)
    return make_plan(config, card, [folder], folder / "run", draws)


def first_batch(plan):
    pipeline = Pipeline(plan.setup.examples(), plan.run.config, version=plan.run.manifest.draws)
    return pipeline.batches[0]["signal"]


def test_data_check_names_each_fault(cli, folder):
    doubts = json.loads(cli("data", "check", folder, "--json").out)["doubts"]
    assert doubts["padding is left out"] == ["r0"]
    assert doubts["the polarity seems to be reversed"] == ["r1"]
    assert doubts["check the sampling rate"] == ["r2"]


def test_only_a_new_run_trains_on_repaired_records(folder):
    new, begun = planned(folder), planned(folder, draws=4)
    record, settings = read_record(folder / "r0.npz"), new.run.config.preprocess
    repaired, as_read = condition_whole(record, settings), condition(record, settings)
    assert len(as_read) == 2 * len(repaired)
    np.testing.assert_array_equal(new.setup.dataset.source["r0"], repaired)
    np.testing.assert_array_equal(begun.setup.dataset.source["r0"], as_read)
    assert begun.run.config == new.run.config
    np.testing.assert_array_equal(
        first_batch(begun), first_batch(planned(folder, "preprocess.repair=false"))
    )


def test_a_printout_for_training_has_every_lead_throughout(folder):
    subsets = "preprocess.missing_leads=zero", "augment.lead_subsets=1"
    plain, printed = (
        first_batch(
            planned(folder, *more, "augment.shift=0", "augment.noise=0", "augment.lead_gain=1")
        )
        for more in ((), (*subsets, "augment.printout=1"))
    )
    assert not np.allclose(plain, printed, atol=0.05)
    assert np.corrcoef(plain.ravel(), printed.ravel())[0, 1] > 0.8
