import base64
import re
import shutil
import xml.etree.ElementTree as ET

import jax
import numpy as np
import pytest
from helpers import (
    CPSC,
    LEADS,
    counts,
    probabilities,
    read_csv,
    read_json,
    write_challenge,
    write_cpsc,
)
from sklearn.metrics import f1_score

import ecgjax


def test_the_default_is_the_runs_own_test_split(cli, runs, simulated, tmp_path):
    result = cli("evaluate", runs[0], "--out", tmp_path)
    rows, metrics = read_csv(tmp_path / "predictions.csv"), read_json(tmp_path / "metrics.json")
    test = read_json(runs[0] / "split.json")["test"]
    assert list(rows[0]) == ["record", "prediction", *CPSC, "truth", "patient", "age", "sex"]
    assert [row["record"] for row in rows] == [member["id"] for member in test]

    actual = [ecgjax.read_record(simulated / row["record"]).labels[0] for row in rows]
    predicted = [row["prediction"] for row in rows]
    assert metrics["macro_f1"] == pytest.approx(f1_score(actual, predicted, average="macro"))
    assert (metrics["n"], metrics["trained_on"], metrics["simulated"]) == (len(test), [], True)
    assert f"{metrics['macro_f1']:.3f}" in result.out
    assert read_csv(tmp_path / "answers.csv") == [
        {"Recording": row["record"], "Result": str(CPSC.index(row["prediction"]) + 1)}
        for row in rows
    ]
    report = (tmp_path / "report.html").read_text()
    assert "Simulated data" in report
    assert report.count('src="data:image/svg+xml') == report.count("src=") == 5
    assert not re.search("https?:|<script|<link", report)


def test_a_mixed_ensemble_is_its_members_combined(cli, runs, unseen, tmp_path):
    order = [runs[0], runs[2], runs[1]]
    cli("evaluate", *order, "--data", unseen, "--combine", "vote", "--out", tmp_path)
    rows, metrics = read_csv(tmp_path / "predictions.csv"), read_json(tmp_path / "metrics.json")
    records = [ecgjax.read_record(header) for header in sorted(unseen.glob("*.hea"))]
    members = np.array([ecgjax.load(run).predict(records) for run in order])
    np.testing.assert_allclose(probabilities(tmp_path), members.mean(axis=0), atol=1e-5)
    for row, votes in zip(rows, members.argmax(axis=2).T.tolist(), strict=True):
        assert votes.count(CPSC.index(row["prediction"])) == max(map(votes.count, votes))
    actual = [CPSC.index(record.labels[0]) for record in records]
    assert [member["macro_f1"] for member in metrics["members"]] == pytest.approx(
        [f1_score(actual, member.argmax(axis=1), average="macro") for member in members]
    )
    assert metrics["warnings"] == []


def test_trained_on_records_are_found_under_any_name_or_format(cli, runs, simulated, tmp_path):
    split = read_json(runs[0] / "split.json")
    first = {part: ecgjax.read_record(simulated / split[part][0]["id"]) for part in split}
    data = tmp_path / "data"
    for part, record in first.items():
        write_cpsc(data, f"copy_of_{part}", record.signal)
    write_challenge(data, "relative", counts(), comments=[f"#Patient: {first['train'].patient}"])
    write_challenge(data, first["train"].name, counts(1), comments=["#Dx: AF"])
    result = cli("evaluate", runs[0], "--data", data, "--out", tmp_path / "out")
    metrics = read_json(tmp_path / "out/metrics.json")
    assert sorted(metrics["trained_on"]) == ["copy_of_train", "copy_of_validation", "relative"]
    for text in (result.err, (tmp_path / "out/report.html").read_text()):
        assert "2 of 5 records, or their patients, were trained on" in text
        assert "1 record(s) have the name of one that was trained on" in text


def test_a_score_never_silently_covers_fewer_records(cli, runs, unseen, tmp_path):
    data, out = shutil.copytree(unseen, tmp_path / "data"), tmp_path / "out"
    good = len(list(data.glob("*.hea")))
    (data / "broken.hea").write_text("broken 12 500 500000/mV 16 0 15")
    write_challenge(data, "narrow", counts(leads=11), leads=LEADS[:11], comments=["#Dx: AF"])
    write_challenge(data, "other", counts(), comments=["#Dx: 164934002"])
    result = cli("evaluate", runs[0], "--data", data, "--out", out)
    metrics = read_json(out / "metrics.json")
    assert (metrics["n"], len(read_csv(out / "predictions.csv"))) == (good, good + 1)
    assert [item["record"] for item in metrics["skipped"]] == ["broken", "narrow"]
    assert metrics["unscored"] == [{"record": "other", "reason": "no class for 164934002"}]
    assert read_csv(out / "skipped.csv") == metrics["skipped"] + metrics["unscored"]
    assert "skipped: broken, narrow" in result.err
    assert "lead V6 is missing" in (out / "report.html").read_text()


def test_a_hidden_set_with_and_without_its_reference(cli, runs, tmp_path):
    data, out, reference = tmp_path / "data", tmp_path / "out", tmp_path / "labels.csv"
    for number, samples in enumerate((40, 5000, 70_000)):
        write_cpsc(data, f"A{number}", counts(number, samples) / 1000)
    evaluate = ["evaluate", runs[0], "--data", data, "--out", out]

    reference.write_text("Recording,First_label\nB0,1\n")
    assert "labels.csv: gives no record" in cli.fails(*evaluate, "--reference", reference)
    reference.write_text("Recording,First_label\nA0,1\nA1,2\nA2,2\nA3,9\n")
    cli(*evaluate, "--reference", reference)
    metrics = read_json(out / "metrics.json")
    assert (metrics["n"], [item["record"] for item in metrics["skipped"]]) == (3, ["A3"])
    assert metrics["per_class"]["AF"]["n"] == 2

    cli(*evaluate)
    assert sorted(p.name for p in out.iterdir()) == [
        "answers.csv",
        "evaluation.json",
        "predictions.csv",
        "report.html",
    ]
    np.testing.assert_allclose(probabilities(out).sum(axis=1), 1, atol=1e-5)


def test_a_moved_run_and_moved_data(cli, runs, simulated, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    shutil.rmtree(run / "checkpoints/latest")
    manifest = run / "run.json"
    manifest.write_text(manifest.read_text().replace(str(simulated), str(tmp_path / "gone")))
    evaluate = ["evaluate", run, "--out", tmp_path / "out"]
    assert "--data PATH --split test" in cli.fails(*evaluate)

    data = shutil.copytree(simulated, tmp_path / "data")
    lost, *others = (member["id"] for member in read_json(run / "split.json")["test"])
    for file in data.glob(f"{lost}.*"):
        file.unlink()
    cli(*evaluate, "--data", data, "--split", "test")
    metrics = read_json(tmp_path / "out/metrics.json")
    assert (metrics["n"], [item["record"] for item in metrics["skipped"]]) == (len(others), [lost])


def test_names_stay_text(cli, runs, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "<script>$\\x$心")
    write_cpsc(tmp_path / "data", "=1+1", counts() / 1000)
    (tmp_path / "data/<script>.hea").write_text("<script>")
    out = tmp_path / "out"
    cli("evaluate", run, "--data", tmp_path / "data", "--out", out)
    assert read_csv(out / "predictions.csv")[0]["record"] == "'=1+1"
    assert read_csv(out / "answers.csv")[0]["Recording"] == "'=1+1"
    report = (out / "report.html").read_text()
    assert "&lt;script&gt;" in report
    assert "<script" not in report
    image = ET.fromstring(base64.b64decode(re.search('base64,([^"]*)', report)[1]))
    assert "<script>$\\x$心" in "".join(image.itertext())


def flip_a_byte(run):
    newest = max((run / "checkpoints/best").iterdir(), key=lambda path: int(path.name))
    for file in (path for path in newest.rglob("d/*") if path.is_file()):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 0xFF
        file.write_bytes(data)


def edit(name, old, new):
    return lambda run: (run / name).write_text((run / name).read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "no such run folder"),
        (lambda run: (run / "run.json").unlink(), "no run.json"),
        (lambda run: (run / "run.json").write_text("[]"), "damaged run"),
        (edit("run.json", "{", ""), "damaged run"),
        (edit("run.json", '"Normal"', '"Other"'), "damaged run"),
        (edit("run.json", '"format_version": 7', '"format_version": 99'), "upgrade ecgjax"),
        (edit("run.json", '"kernel_size": 16', '"kernel_size": 8'), "do not fit the model"),
        (edit("split.json", "sim0", "sim9"), "not the split that was trained"),
        (lambda run: (run / "split.json").unlink(), "damaged run"),
        (lambda run: shutil.rmtree(run / "checkpoints"), "no best checkpoint"),
        (flip_a_byte, "damaged checkpoint"),
    ],
)
def test_damaged_runs(cli, runs, tmp_path, damage, message):
    run = shutil.copytree(runs[0], tmp_path / "run")
    damage(run)
    line = cli.fails("evaluate", run, "--out", tmp_path / "out")
    assert message in line
    assert str(run) in line
    assert not (tmp_path / "out").exists()


def test_bad_requests(cli, runs, unseen, tmp_path):
    evaluate = ["evaluate", runs[0], "--out", tmp_path / "out"]
    write_challenge(tmp_path / "narrow", "A", counts(leads=11), leads=LEADS[:11])
    assert "A.hea: lead V6 is missing" in cli.fails(*evaluate, "--data", tmp_path / "narrow")
    assert "did you mean 'test'" in cli.fails(*evaluate, "--split", "tset")
    assert "drop --split" in cli.fails(*evaluate, "--data", unseen, "--split", "test")
    assert "given twice" in cli.fails(*evaluate, runs[0])
    assert "no.csv: cannot be read" in cli.fails(*evaluate, "--reference", tmp_path / "no.csv")
    assert "is a file" in cli.fails("evaluate", runs[0], "--out", runs[0] / "run.json")


def test_the_pure_function_agrees_with_predict(runs, unseen):
    predictor, record = ecgjax.load(runs[0]), ecgjax.read_record(min(unseen.glob("*.hea")))
    logits = jax.jit(predictor.apply)(predictor.variables, *predictor.inputs(record))
    expected = jax.nn.softmax(logits).mean(axis=0)
    np.testing.assert_allclose(predictor.predict([record])[0], expected, atol=1e-5)
    assert predictor.predict([]).shape == (0, 9)
