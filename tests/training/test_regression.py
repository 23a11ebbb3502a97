"""Predicting numbers: age, and columns of a label table."""

import json
import shutil

import numpy as np
import onnxruntime
import pytest
from helpers import LEADS, counts, read_csv, read_json, write_challenge
from scipy import stats
from sklearn import metrics

import ecgjax

pytestmark = pytest.mark.slow
SMALL = {
    "data.card": "custom",
    "preprocess.slice_length": 64,
    "model.stem_width": 4,
    "model.widths": [],
    "model.head_width": 0,
    "model.meta_features": 2,
    "model.conv": "direct",
    "train.batch_size": 8,
    "train.steps": 80,
}


def patients(count):
    """The signal's size gives the ejection fraction. It says nothing of the age."""
    rng = np.random.default_rng(0)
    for number in range(count):
        size, age = rng.uniform(0.2, 1), float(rng.integers(20, 89))
        signal = size * np.sin(np.arange(200)[:, None] / 3 + rng.random((1, 12)))
        targets = {} if number % 7 == 0 else {"EF": 20 + 50 * size}
        yield ecgjax.Record(signal, 100, LEADS, age, name=f"p{number}", targets=targets)


@pytest.fixture(scope="module")
def predictor(tmp_path_factory):
    settings = {**SMALL, "regression.targets": ["EF", "age"], "split.test": 0.3}
    return ecgjax.train("ptbxl_age", patients(70), tmp_path_factory.mktemp("run"), settings)


def test_the_scores_are_those_of_the_predictions(predictor, tmp_path):
    result = ecgjax.evaluate(predictor, out=tmp_path)
    assert read_json(tmp_path / "metrics.json") == result.metrics
    table = result.predictions.dropna(subset="true_EF")
    assert len(table) < len(result.predictions) == len(read_csv(tmp_path / "predictions.csv"))
    expected = {
        "mae": metrics.mean_absolute_error(table.true_EF, table.EF),
        "rmse": metrics.root_mean_squared_error(table.true_EF, table.EF),
        "r": stats.pearsonr(table.true_EF, table.EF).statistic,
    }
    assert {key: result.metrics[key] for key in expected} == pytest.approx(expected)
    assert expected["mae"] < 4  # the mean would miss by 10
    assert all(
        low <= result.metrics[k] <= high for k, (low, high) in result.metrics["intervals"].items()
    )
    assert (tmp_path / "report.html").read_text().count('alt="Bland-Altman plot of') == 2


def test_age_is_no_input_where_it_is_a_target(predictor):
    signal = next(patients(1)).signal
    young, old, male = (
        predictor.predict(ecgjax.Record(signal, 100, LEADS, *person))
        for person in ((20, "female"), (80, "female"), (20, "male"))
    )
    np.testing.assert_array_equal(young, old)
    assert not np.array_equal(young, male)


def test_predict_and_export_give_the_targets_units(predictor, cli, tmp_path):
    file = write_challenge(tmp_path, "A", counts())
    record = ecgjax.read_record(file)
    (answer,) = json.loads(
        cli("predict", predictor.folder, file, "--json", "--explain", tmp_path).out
    )
    np.testing.assert_allclose(list(answer["values"].values()), predictor.predict(record)[0])
    assert "EF" in cli("predict", predictor.folder, file).out
    cli("export", predictor.folder, "--out", tmp_path / "m.onnx")
    inputs = dict(zip(("signal", "meta"), predictor.inputs(record), strict=True))
    (values,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, inputs)
    np.testing.assert_allclose(values.mean(axis=0), predictor.predict(record)[0], rtol=1e-4)


def test_over_89_is_no_target_and_90_is(predictor, tmp_path):
    for seed, age in enumerate((300, 90, 50, 50)):
        write_challenge(tmp_path, f"A{seed}", counts(seed), comments=[f"#Age: {age}"])
    (tmp_path / "labels.csv").write_text("record;Age;ef\nA0;;\nA1;;\nA2;300;55,5\nA3;;60 %\n")
    table = ecgjax.evaluate(predictor, tmp_path).predictions
    np.testing.assert_equal(table.true_age.tolist(), [np.nan, 90, np.nan, 50])
    np.testing.assert_equal(table.true_EF.tolist(), [np.nan, np.nan, 55.5, 60])


def test_a_missing_or_unreadable_column_is_an_error(cli, unseen, tmp_path):
    data = shutil.copytree(unseen, tmp_path / "data")
    command = (
        "train",
        "ptbxl_age",
        "--set=regression.targets=[ef]",
        "--data",
        data,
        "--out",
        tmp_path / "r",
    )
    assert "none has a value of ef" in cli.fails(*command)
    (data / "labels.csv").write_text(f"record,ef\n{next(data.glob('*.hea')).stem},low\n")
    assert "labels.csv: line 2 has 'low' under ef" in cli.fails(*command)


def test_a_target_column_that_one_table_lacks_is_never_silently_dropped(tmp_path):
    settings = {**SMALL, "regression.targets": ["EFF", "age"]}
    with pytest.raises(ecgjax.EcgjaxError, match="EFF has no two different values"):
        ecgjax.train("ptbxl_age", patients(20), tmp_path, settings)
