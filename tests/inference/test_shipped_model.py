"""`ptbxl`, which answers straight after installing."""

import csv
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import onnxruntime
import pytest
from helpers import read_csv, read_json
from pydicom import examples
from servers import loaded, npz, opened
from sklearn.metrics import roc_auc_score

import ecgjax
from ecgjax.config._recipes import load_card, load_recipe
from ecgjax.runs._checkpoints import shapes_of
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER, NAMES
from ecgjax.training._out_folder import recipe_facts
from ecgjax.training._setup import with_model_defaults

REAL = examples.get_path("waveform")  # a normal ECG, as its cart says
SITES = {"IMI", "ASMI", "AMI", "ALMI", "ILMI", "LMI", "IPLMI", "IPMI", "PMI"}


@pytest.fixture(scope="module")
def predictor():
    return ecgjax.load("ptbxl")


def only(record, *leads):
    signal = ecgjax.signal.arrange_leads(record.signal, record.leads, leads)
    return replace(record, signal=signal, leads=leads)


def test_it_is_its_recipe_small_and_without_the_datas_labels():
    run, (config, card) = Run.open(FOLDER / "ptbxl"), load_recipe("ptbxl_best")
    config = with_model_defaults(config, card)
    assert recipe_facts(run.config, run.manifest.card) == recipe_facts(config, card)
    assert run.manifest.card.statements == card.statements
    assert run.best_step() == config.train.steps
    assert sum(file.stat().st_size for file in run.folder.rglob("*")) < 10**7
    assert {member.classes for _, part in run.parts for member in part} == {None}


@pytest.mark.slow
def test_a_real_ecg_gets_a_few_lines_of_words(cli, tmp_path):
    lines = cli("predict", REAL, "--explain", tmp_path / "why.png").out.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["Rhythm", "Diagnosis", "Form"]
    assert "sinus rhythm" in lines[1]
    assert "normal ECG" in lines[2]
    assert max(map(len, lines[1:])) <= 80


@pytest.mark.parametrize(("fs", "seconds"), [(1000, 2.5), (128, 7), (257, 10)])
def test_any_rate_and_length(predictor, fs, seconds):
    record = ecgjax.read_record(REAL)
    signal = ecgjax.signal.resample(record.signal, record.fs, fs)[: round(fs * seconds)]
    assert {"SR", "NORM"} <= set(predictor.answer(replace(record, signal=signal, fs=fs))["classes"])


@pytest.mark.slow
def test_what_the_leads_cannot_show_is_withheld(predictor):
    record = ecgjax.read_record(REAL)
    assert predictor.answer(only(record, "I", "II", *record.leads[6:]))["withheld"] == []
    limbs, watch = (predictor.answer(only(record, *leads)) for leads in (["I", "II"], ["I"]))
    assert SITES & set(limbs["probabilities"]) == {"IMI"}
    assert SITES | {"NORM"} <= set(watch["withheld"])
    assert not set(watch["withheld"]) & {
        *watch["probabilities"],
        *watch["members"][0]["probabilities"],
    }
    assert watch["statements"][0]["text"] == "sinus rhythm"

    loose = record.signal.copy()
    loose[:, record.leads.index("V1")] = 0.4
    assert "CRBBB" in predictor.answer(replace(record, signal=loose))["withheld"]
    table = ecgjax.evaluate(predictor, [record, only(record, "I")]).predictions
    assert ["NORM" in text for text in table.prediction] == [True, False]


def test_a_run_of_its_name_wins_and_a_folder_of_records_does_not(cli, runs, tmp_path, monkeypatch):
    def classes(*given):
        return len(json.loads(cli("predict", *given, REAL, "--json").out)[0]["probabilities"])

    monkeypatch.chdir(tmp_path)
    (tmp_path / "ptbxl").mkdir()
    assert classes("ptbxl") == 75
    shutil.copytree(runs[0], "ptbxl", dirs_exist_ok=True)
    assert (classes("ptbxl"), classes()) == (9, 75)
    assert "runs/lost: no such run folder" in cli.fails("predict", "runs/lost", REAL)
    assert "no FILE follows" in cli.fails("predict", "ptbxl")


def test_several_runs_are_one_ensemble_and_a_simulated_one_says_so(cli, runs, tmp_path):
    record = ecgjax.read_record(REAL)
    (answer,) = json.loads(cli("predict", *runs, REAL, "--json").out)
    with pytest.warns(UserWarning, match="trained on simulated"):
        (together,) = ecgjax.load(*runs).predict(record)
    np.testing.assert_allclose(list(answer["probabilities"].values()), together, atol=1e-6)
    assert "trained on simulated" in answer["warnings"][-1]
    assert (
        "trained on simulated" in cli("predict", runs[0], REAL, "--explain", tmp_path / "a.svg").out
    )
    assert "trained on simulated" in (tmp_path / "a.svg").read_text()
    with opened(loaded(runs[0]), tmp_path / "db") as client:
        client.upload(("a.npz", npz(record.signal, record.fs, record.leads)))
        assert "trained on simulated" in client.get("/history").text


def test_the_platform_answers_a_watch_and_faulty_records_in_words(served_as_shipped, tmp_path):
    record = only(whole := ecgjax.read_record(REAL), "I")
    with opened(served_as_shipped, tmp_path / "db") as client:
        result = client.upload(("watch.npz", npz(record.signal, record.fs, record.leads)))
        assert result["statements"][0]["class"] == "SR"
        assert client.find(q="sinus rhythm") == ["watch.npz"]
        page = client.get(f"/results/{result['id']}").text
        assert f"{len(result['withheld'])} statements are withheld" in page
        assert "trained on simulated" not in page + client.get("/history").text

        def upload(signal, fs=whole.fs):
            result = client.upload(("a.npz", npz(signal, fs, whole.leads)))
            return result, client.get(f"/results/{result['id']}").text

        result, page = upload(whole.signal[:: round(whole.fs / 25)], 25)
        assert (result["prediction"], result["voided_by"]) == ("withheld", ["low_rate"])
        assert "withheld, as the sampling rate is too low" in page and "Probabilities" not in page
        assert "recording is not acceptable" in page
        assert "recording not acceptable" in client.get("/history").text
        result, page = upload(np.pad(whole.signal, ((len(whole.signal), 0), (0, 0))))
        assert result["attribution"]["by_page"] == pytest.approx([0, 1], abs=1e-4)
        assert "recording is acceptable" in page


@pytest.mark.slow
def test_it_exports(cli, predictor, tmp_path):
    cli("export", "ptbxl", "--out", tmp_path / "m.onnx")
    record = ecgjax.read_record(REAL)
    inputs = dict(zip(("signal", "meta"), predictor.inputs(record), strict=True))
    _, each = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, inputs)
    np.testing.assert_allclose(each.mean(axis=0), predictor.predict(record)[0], atol=1e-4)


@pytest.mark.slow
def test_a_second_answer_is_the_first_without_tracing_or_the_trainers_imports(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    program = f"""
import sys, ecgjax.cli._main as m, ecgjax.models._resnet1d as r
if sys.argv[1:]: del r._Trunk
assert not m.run(["predict", {str(REAL)!r}, "--json"])
slow = "orbax.checkpoint", "grain", "sklearn", "matplotlib", "optax", "tensorflow_datasets"
assert not set(slow) & set(sys.modules)
"""

    def answer(*flags):
        return subprocess.check_output([sys.executable, "-c", program, *flags])

    first = answer()
    assert answer("untraceable") == first
    for entry in tmp_path.glob("compiled/traced-*"):
        entry.write_bytes(entry.read_bytes()[:99])
    assert answer() == first


@pytest.mark.slow
@pytest.mark.realdata
def test_its_outputs_and_folds_are_ptbxls_and_superclasses_are_scored_apart(cli, real, tmp_path):
    data = real / "ptbxl"
    with (data / "scp_statements.csv").open() as file:
        wider = {row[""]: row["diagnostic_class"] for row in csv.DictReader(file)}
    assert list(load_card("ptbxl_statements").classes) == [*wider, "MI", "STTC", "CD", "HYP"]
    folds = {
        row["filename_lr"][-8:]: int(row["strat_fold"])
        for row in read_csv(data / "ptbxl_database.csv")
    }
    assert {folds.get(m.id, 1) for m in Run.open(FOLDER / "ptbxl").parts.train} == set(range(1, 9))

    cli("evaluate", "ptbxl", "--data", data, "--split", "test", "--out", tmp_path)
    rows, scores = read_csv(tmp_path / "predictions.csv"), read_json(tmp_path / "metrics.json")
    labels = [ecgjax.read_record(data / "records100/00000" / row["record"]).labels for row in rows]
    kept = [
        ({wider[label] for label in codes}, row) for codes, row in zip(labels, rows, strict=True)
    ]
    kept = [(labels, row) for labels, row in kept if labels - {""}]
    expected = [
        roc_auc_score([name in labels for labels, _ in kept], [float(row[name]) for _, row in kept])
        for name in ("NORM", "MI", "STTC", "CD", "HYP")
    ]
    assert scores["superclasses"]["n"] == len(kept) < scores["n"]
    assert scores["superclasses"]["macro_auc"] == pytest.approx(np.mean(expected))
    assert np.mean(expected) > 0.88
    assert scores["trained_on"] == []


@pytest.mark.realdata
def test_the_challenges_copies_of_its_training_records_are_noticed(real):
    warnings = ecgjax.evaluate("ptbxl", real / "cinc2021").warnings
    assert any("name of one that was trained on" in text and "HR0" in text for text in warnings)


@pytest.mark.realdata
def test_it_knows_atrial_fibrillation_at_another_hospital(predictor, real):
    records = list(map(ecgjax.read_record, sorted((real / "cpsc2018").glob("*.hea"))))
    found = predictor.predict(records)[:, predictor.classes.index("AFIB")]
    assert roc_auc_score(["AF" in record.labels for record in records], found) > 0.97


@pytest.mark.parametrize("name", NAMES)
def test_shipped_weights_fit_their_model(name):
    run = Run.open(FOLDER / name)
    ours, traced = run.best_variables(), run.abstract_variables()
    assert jax.tree.structure(ours) == jax.tree.structure(traced)
    assert shapes_of(ours) == shapes_of(traced)


@pytest.mark.slow
def test_a_prediction_does_without_the_slow_import_of_scipy_signal():
    command = [sys.executable, "-X", "importtime", "-m", "ecgjax", "predict", REAL]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "ecgjax.signal._butterworth" in imported
    assert "scipy.signal" not in imported
