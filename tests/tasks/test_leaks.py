"""A target is never an input, however it is spelled. The signals here are pure noise."""

import numpy as np
import pandas as pd
import pytest
from helpers import read_json

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.tasks._leaks import _determines_any
from ecgjax.tasks._setup import set_up


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("noise"), np.random.default_rng(0)
    age, male = rng.integers(20, 89, 300), rng.random(300) < 0.5
    columns = {
        "record": [f"r{number}" for number in range(300)],
        "PatientAge": age,
        "sex": np.where(male, "M", "F"),
        "Geschlecht": np.where(male ^ (rng.random(300) < 0.02), "Mann", "Frau"),  # with mistakes
        "months": 12 * age + rng.integers(12, size=300),
        "born": 2020 - age - rng.integers(2, size=300),
        "band": np.where((age > 40) & (age < 60), "middle", "other"),
        "coded": 1 + male,
        "qt": 380 + age + rng.normal(0, 15, 300),  # which only goes with the age
        "ill": np.where(rng.random(300) < np.where(male, 0.8, 0.2), "ill", "well"),
    }
    pd.DataFrame(columns).to_csv(folder / "labels.csv", index=False)
    for name in columns["record"]:
        signal = rng.normal(size=(64, 3))
        np.savez(folder / f"{name}.npz", signal=signal, fs=100, units="mV", leads=["I", "II", "V1"])
    return folder


def settings(problems, column):
    if column in ("sex", "Geschlecht", "band", "ill"):
        return problems.settings("binary") | {"data.label_columns": [column]}
    return problems.settings("regression") | {"regression.targets": [column]}


@pytest.mark.parametrize(
    ("column", "hidden"),
    [
        *((column, ("sex",)) for column in ("sex", "Geschlecht", "coded")),
        *((column, ("age",)) for column in ("age", "PatientAge", "months", "born", "band")),
        *((column, ()) for column in ("qt", "ill")),
    ],
)
def test_what_the_labels_repeat_is_hidden_and_what_they_only_go_with_is_not(
    problems, noise, column, hidden
):
    setup = set_up(*load_recipe(str(problems.recipe), settings(problems, column)), [noise])
    assert setup.task.hidden == hidden
    batch = ecgjax.data.dataset(problems.recipe, noise, set=settings(problems, column))[0]
    assert batch["meta"].any(axis=0).tolist() == [fact not in hidden for fact in ("age", "sex")]


@pytest.mark.parametrize(
    ("column", "score", "chance"), [("sex", "macro_auc", 0.5), ("PatientAge", "r", 0)]
)
def test_noise_scores_as_chance(problems, noise, tmp_path, column, score, chance):
    run = ecgjax.train(
        problems.recipe, noise, tmp_path, settings(problems, column) | {"split.test": 0.4}
    )
    result = ecgjax.evaluate(run)
    assert result.metrics[score] == pytest.approx(chance, abs=0.2)
    assert not any("repeat" in warning for warning in result.warnings)
    assert "is not given it" in " ".join(read_json(tmp_path / "run.json")["notes"])

    signal, meta = run.inputs(ecgjax.read_record(noise / "r0.npz"))
    other = meta + np.float32([[column != "sex", column == "sex"]])
    np.testing.assert_array_equal(*(run.apply(run.variables, signal, x) for x in (meta, other)))


def test_an_evaluation_warns_where_its_labels_repeat_an_input(problems, noise):
    run = problems.trained("binary")
    (noise.parent / "map.csv").write_text("run,data\nfast,M\nslow,F\n")
    result = ecgjax.evaluate(run, noise, label_columns="sex", label_map=noise.parent / "map.csv")
    assert any("the labels repeat the sex" in warning for warning in result.warnings)


def test_classes_and_numbers_together_are_refused(problems, tmp_path):
    with pytest.raises(ecgjax.EcgjaxError, match="label_columns names classes"):
        problems.train("regression", tmp_path / "run", {"data.label_columns": ["kind"]})
    assert not (tmp_path / "run").exists()


def test_rare_classes_in_a_small_test_set_repeat_no_age_by_chance():
    rng = np.random.default_rng(0)
    labels = (rng.random((2000, 14)) < 0.2).astype(np.float32)
    assert not _determines_any(rng.permutation(14) * 1.0, labels)
    assert _determines_any(np.arange(14.0), np.float32([np.arange(14) > 6]))
