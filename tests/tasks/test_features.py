"""Recipes with `[features]`, and the two shipped runs that were trained so."""

import re

import jax
import numpy as np
import pytest
from helpers import quick_jit

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_recipe
from ecgjax.measurement._arms import beat_features
from ecgjax.measurement._fibrillation import fibrillation, rr_features
from ecgjax.runs._perceptron import probability
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER
from ecgjax.tasks._setup import set_up
from ecgjax.training._setup import with_model_defaults

SMALL = {"features.count": 3, "train.steps": 40, "optimizer.learning_rate": 0.05}
SMALL |= {"train.batch_size": 16, "model.widths": [4]}


@pytest.fixture
def folder(tmp_path):
    """Six records. The first feature tells the class, and the last one the record."""
    rng, lines = np.random.default_rng(0), ["record,patient,split"]
    (folder := tmp_path / "features").mkdir()
    for record, patient in enumerate("abcddf"):
        low, high = (
            rng.normal([x, 0, record / 64], [0.1, 1, 0], (n, 3)) for x, n in ((-1, 5), (1, 3))
        )
        np.savez(folder / f"r{record}.npz", low=low, high=high[: 3 * bool(record)])
        lines.append(f"r{record},{patient},{'train' if record < 4 else 'validation'}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


def test_rows_keep_their_values_their_labels_and_their_patients_split(folder):
    setup = set_up(*load_recipe("swapped_arms", SMALL), [folder])
    assert setup.task.outputs == ("high", "low")
    assert [item.record for item in setup.division.left_out] == ["r3"]  # the patient of r4
    examples, held = setup.examples(), setup.division.held_out()
    batch = examples.batch([(item, None) for item in examples.pools[0]])
    written = [x for n in range(3) for x in np.load(folder / f"r{n}.npz").values()]
    np.testing.assert_array_equal(batch["signal"][..., 0], np.concatenate(written, dtype="f"))
    np.testing.assert_array_equal(batch["label"], batch["signal"][:, 0, 0] < 0)
    rows = np.array([held.read(case)[0][:, 0] for case in range(held.cases)])
    assert (64 * rows[:, 2]).tolist() == [4] * 8 + [5] * 8
    assert held.truth.classes == [(int(x < 0),) for x in rows[:, 0]]


@pytest.mark.slow
def test_it_trains_and_takes_no_ecg(folder, tmp_path, capfd):
    predictor = ecgjax.train("swapped_arms", folder, tmp_path / "run", SMALL)
    assert "macro F1 1.000" in "".join(capfd.readouterr())
    with pytest.raises(EcgjaxError, match="is a classifier of features"):
        predictor.predict([ecgjax.Record(np.eye(500, 2), 100, ["I", "II"])])


@pytest.mark.parametrize(
    "rows", [np.ones((2, 4)), np.ones(3), np.full((2, 3), np.nan), ["a"], None]
)
def test_a_file_that_does_not_fit_is_named(folder, rows):
    np.savez(path := folder / "r1.npz", low=rows)
    if rows is None:
        path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(EcgjaxError, match=r"r1\.npz: .*an array per label"):
        set_up(*load_recipe("swapped_arms", SMALL), [folder])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("preprocess.fs=250", "no meaning for features"),
        ("augment.noise=1", "no meaning for features"),
        ("targets.ef=number", "a task of its own"),
        ("data.simulate=9", "no --data"),
    ],
)
def test_keys_for_ecgs_are_refused(setting, message):
    with pytest.raises(EcgjaxError, match=message):
        set_up(*load_recipe("af_intervals", [setting]), [])


@pytest.mark.parametrize(
    ("name", "features"),
    [
        ("af_intervals", lambda rng: rr_features(rng.normal(0.8, rng.uniform(0, 0.1), 72))),
        ("swapped_arms", lambda rng: beat_features(rng.normal(0, 0.1, (72, 8)))),
    ],
)
def test_a_shipped_run_is_its_recipes_and_numpy_gives_what_flax_does(name, features):
    run, (config, card) = Run.open(FOLDER / name), load_recipe(name)
    assert with_model_defaults(run.config, card) == with_model_defaults(config, card)
    files = (path for path in run.folder.rglob("*") if path.is_file())
    assert not any(re.search(rb"/(tmp|home|root|work)/", path.read_bytes()) for path in files)
    train, validation = ({m.patient or m.id for m in part} for _, part in list(run.parts)[:2])
    assert validation and train.isdisjoint(validation)

    rng = np.random.default_rng(0)
    rows = np.array([features(rng) for _ in range(20)], "f")
    expected = jax.nn.softmax(quick_jit(run.model.apply)(run.best_variables(), rows[..., None]))
    found = [[probability(name, label, row) for label in run.manifest.classes] for row in rows]
    assert np.ptp(found, axis=0).min() > 0.5
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_only_an_irregularity_without_a_pattern_is_af():
    rng = np.random.default_rng(0)
    assert fibrillation(0.7 * np.exp(rng.normal(0, 0.2, 72))) > 0.9
    for pattern in ([0.8], [0.5, 1.0], [0.8, 0.5, 1.1]):
        assert fibrillation(np.resize(pattern, 72) + rng.normal(0, 0.01, 72)) < 0.15
