import json
import shutil
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formats import ecg, written
from helpers import CPSC, LEADS, ROOT, counts, read_json, steps_in, write_challenge
from scipy.special import expit, softmax

import ecgjax
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._classes import membership
from ecgjax.evaluation._ensemble import Group
from ecgjax.inference._attribution import explain
from ecgjax.metrics._calibration import fit_platt, fit_temperature
from ecgjax.plot._attribution import draw_explanation
from ecgjax.plot._sheet import draw_sheet
from ecgjax.tasks._task import Task
from ecgjax.tasks.heads._classes import Softmax
from ecgjax.tasks.units._records import Records


def test_bad_files_do_not_lose_the_others(cli, runs, unseen, tmp_path):
    good = sorted(unseen.glob("*.hea"))[0]
    short = write_challenge(tmp_path, "two_leads", counts(leads=2), leads=LEADS[:2])
    files = [tmp_path / "absent.hea", good, short]
    predictor, record = ecgjax.load(runs[0]), ecgjax.read_record(good)
    raw, expected = (predictor.predict(record, calibrated=choice)[0] for choice in (False, True))

    result = cli("predict", runs[0], *files, "--json", code=2)
    absent, answer, lacking = json.loads(result.out)
    assert [item["file"] for item in (absent, answer, lacking)] == list(map(str, files))
    assert "no such file" in absent["error"]
    assert "missing" in lacking["error"]
    assert answer["prediction"] == CPSC[expected.argmax()] == CPSC[raw.argmax()]
    for key, values in (("probabilities", raw), ("calibrated_probabilities", expected)):
        assert list(answer[key].values()) == pytest.approx(values, abs=1e-7)
    assert result.err.count("error: ") == 2
    assert "trained on simulated ECGs" in result.err

    row = cli("predict", runs[0], good).out.splitlines()[-1].split()
    assert row == [str(good), answer["prediction"], *(f"{p:.3f}" for p in expected)]
    assert "no such file" in cli.fails("predict", runs[0], files[0])


def test_the_stored_calibration_is_that_of_the_validation_records(runs, simulated):
    members = read_json(runs[0] / "split.json")["validation"]
    records = [ecgjax.read_record(simulated / member["id"]) for member in members]
    truth = [(CPSC.index(member["classes"][0]),) for member in members]
    changes = []
    for predictor in map(ecgjax.load, runs):
        raw = predictor.predict(records)
        temperature = fit_temperature(raw, membership(truth, 9)).temperature
        expected = softmax(np.log(raw) / temperature, axis=1)
        np.testing.assert_allclose(predictor.predict(records, calibrated=True), expected, atol=2e-4)
        changes.append(np.abs(expected - raw).max())
    assert max(changes) > 2e-3


@pytest.mark.parametrize("temperature", [0.5, 3])
def test_calibration_finds_the_true_probabilities(temperature):
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.5, (6000, 3))
    truth = [(index,) for index in (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)]
    found = fit_temperature(
        softmax(logits * temperature, axis=1), membership(truth, logits.shape[1])
    )
    assert found.temperature == pytest.approx(temperature, rel=0.06)

    truth = [tuple(np.flatnonzero(row)) for row in rng.random(logits.shape) < expit(logits)]
    skewed = expit((logits + np.array([1, 0, -1])) * temperature)
    found = fit_platt(skewed, membership(truth, logits.shape[1]))
    np.testing.assert_allclose(found(skewed), expit(logits), atol=0.03)


def test_a_perfect_validation_does_not_give_certainty():
    sure = np.tile([0.95, 0.05], (18, 1))
    assert 0.95 < fit_temperature(sure, membership([(0,)] * 18, sure.shape[1]))(sure)[0, 0] < 0.975


def test_a_run_without_calibration_says_so(cli, unseen):
    run, file = ROOT / "tests/stored/run_v5", sorted(unseen.glob("*.hea"))[0]
    result = cli("predict", run, file, "--json")
    (answer,) = json.loads(result.out)
    assert answer["calibrated_probabilities"] is None
    assert "the probabilities are raw" in result.err
    with pytest.raises(ecgjax.EcgjaxError, match="before ecgjax calibrated"):
        ecgjax.load(run).predict(ecgjax.read_record(file), calibrated=True)


def test_a_damaged_calibration(cli, runs, tmp_path):
    best = shutil.copytree(runs[0], tmp_path / "run") / "checkpoints/best"
    path = best / str(steps_in(best)[-1]) / "info.json"
    path.write_text(json.dumps(read_json(path) | {"calibration": {"temperature": 0}}))
    assert "no sound calibration" in cli.fails("predict", tmp_path / "run", "a.hea")


class Detector:
    """A model whose class 0 is the mean of lead V2 above 2 mV."""

    def apply(self, variables, signal, meta):
        height = jax.nn.relu(signal[:, :, 7] - 2).reshape(len(signal), -1).mean(axis=1)
        return jnp.stack([height, 0 * height], axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {"slicing": "cover", "fs": 250},
        {"slicing": "paper", "skip": 300},
        {"slicing": "block", "block_slices": 9},
        {"slicing": "first", "slice_length": 20_000},
    ],
)
def test_attribution_is_where_the_evidence_is(options):
    signal = ecg(seconds=25) / 2
    signal[10_000:10_020, [2, 7]] += 4  # at 20 s; the model ignores lead III
    settings = Preprocess(**{"normalize": "none", "slice_length": 2048} | options)
    task = Task("records", Records(settings), (Softmax(2),), ("spike", "other"))
    groups = [Group([0], task, Detector(), None, {})]
    record = ecgjax.Record(signal, 500, LEADS)
    found = explain(groups, record, ["spike", "other"], "spike")
    near = slice(round(19.8 * found.fs), round(20.2 * found.fs))
    assert found.attribution[near, 7].sum() == pytest.approx(1, abs=0.01)
    assert not explain(groups, record, ["spike", "other"], "other").attribution.any()

    axes = draw_explanation(found, "title").axes[0]
    shades = [image.get_array()[0, :, 3] for image in axes.images]
    assert [shade.any() for shade in shades] == [lead == "V2" for lead in LEADS]
    first_s = float(axes.get_xticklabels()[0].get_text().split()[0])
    assert first_s + shades[7].argmax() / found.fs == pytest.approx(20, abs=0.05)


def test_explain_draws_each_file_of_an_ensemble(cli, runs, tmp_path):
    for name, run in (("a", runs[0]), ("b", runs[2])):  # of two rates
        shutil.copytree(run, tmp_path / name)
    (tmp_path / "ensemble.json").write_text('{"format_version": 1, "members": ["a", "b"]}')
    files = [written(tmp_path / kind, kind, ecg())[0] for kind in ("edf", "muse")]
    (tmp_path / "out/r-2.png").mkdir(parents=True)
    result = cli("predict", tmp_path, *files, "--json", "--explain", tmp_path / "out", code=2)
    first, second = json.loads(result.out)
    assert first["explanation"] == str(tmp_path / "out/r.png")
    assert (tmp_path / "out/r.png").read_bytes().startswith(b"\x89PNG")
    assert {"error", "prediction"} <= second.keys()

    row = cli("predict", tmp_path, files[0], "--explain", tmp_path / "one.svg").out.splitlines()[-1]
    assert ", ".join(member["prediction"] for member in first["members"]) in row
    ElementTree.parse(tmp_path / "one.svg")
    for out in (tmp_path / "one.svg", files[0], "--json"):
        assert "give --explain" in cli.fails("predict", tmp_path, *files, "--explain", out)


def test_the_sheet_is_at_25_mm_a_second_and_10_mm_a_millivolt():
    signal = np.zeros((5000, 8))
    signal[3000, 3] = 1  # V2, in the third column
    signal[:, 7] = 0.1 * np.sin(2 * np.pi * 100 * np.arange(5000) / 500)
    figure = draw_sheet(ecgjax.Record(signal, 500, [*LEADS[:2], *LEADS[6:]]))
    paper, spectrum = figure.axes
    assert [text.get_text() for text in paper.texts] == [*LEADS, "II"]
    traces = [line.get_xydata() for line in paper.lines if len(line.get_xdata()) > 100]
    x, y = (paper.transData.transform(traces[7]) / figure.dpi * 25.4).T
    start = paper.transData.transform(traces[0])[0, 0] / figure.dpi * 25.4
    assert (x[y.argmax()] - start, np.ptp(y)) == pytest.approx((150, 10))
    before, after = (np.interp(100, *line.get_data()) for line in spectrum.lines)
    assert before - after > 30


@pytest.mark.parametrize(
    "signal", [np.zeros((1, 12)), np.full((50, 1), np.nan), ecg(3) * 1e6, ecg(1)[:, :5] * 1e-4]
)
def test_the_sheet_of_an_odd_record(signal):
    draw_sheet(ecgjax.Record(signal, 60, LEADS[: signal.shape[1]])).draw_without_rendering()
