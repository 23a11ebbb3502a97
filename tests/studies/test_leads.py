"""ecgjax leads, and files that lack leads."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from helpers import (
    CPSC,
    LEADS,
    TINY,
    counts,
    ended,
    read_csv,
    read_json,
    sets,
    snapshot,
    two_hosts,
    write_challenge,
)
from sklearn.metrics import f1_score, roc_auc_score

import ecgjax
from ecgjax.cli._main import run

pytestmark = pytest.mark.slow
GRID = [
    *TINY,
    *sets(
        "train.steps=10",
        'lead_study.cases=[[],["v1","V2"]]',
        "lead_study.models=[dse_resnet,block_resnet]",
    ),
]


@pytest.fixture(scope="module")
def any_leads(tmp_path_factory, simulated):
    out = tmp_path_factory.mktemp("any_leads")
    settings = sets("preprocess.missing_leads=zero", "augment.lead_subsets=0.3", "train.steps=80")
    assert run(["train", *TINY, *settings, f"--data={simulated}", f"--out={out}"]) == 0
    return out


def test_a_runs_cases_are_what_files_with_those_leads_get(cli, any_leads, unseen, tmp_path):
    assert "Reduced lead sets" in cli("leads", any_leads, "--data", unseen, "--out", tmp_path).out
    rows = {row["case"]: row for row in read_csv(tmp_path / "results.csv")}
    kinds = [row["kind"] for row in rows.values()]
    assert kinds == ["all", *["set"] * 4, *["erased"] * 12, *["alone"] * 12]

    predictor = ecgjax.load(any_leads)
    records = [ecgjax.read_record(path) for path in sorted(unseen.glob("*.hea"))]
    codes = read_json(any_leads / "run.json")["card"]["classes"]
    truth = [next(i for i, c in enumerate(CPSC) if r.labels[0] in (c, *codes[c])) for r in records]

    def only(record, *columns):
        return dataclasses.replace(
            record, signal=record.signal[:, columns], leads=[LEADS[c] for c in columns]
        )

    changes = {
        "all leads": lambda r: r,
        "2 leads": lambda r: only(r, 0, 1),
        "3 leads": lambda r: only(r, 0, 1, 7),
        "only V1": lambda r: only(r, 6),
        "no II": lambda r: dataclasses.replace(r, signal=r.signal * (np.arange(12) != 1)),
    }
    for case, change in changes.items():
        probabilities = predictor.predict(map(change, records))
        expected = f1_score(truth, probabilities.argmax(axis=1), average="macro")
        auc = roc_auc_score(truth, probabilities, multi_class="ovr")
        assert [float(rows[case][key]) for key in ("macro_f1", "macro_auc")] == pytest.approx(
            [expected, auc], abs=2e-3
        )
        assert float(rows[case]["change"]) == pytest.approx(
            expected - float(rows["all leads"]["macro_f1"])
        )
    assert len({rows[case]["macro_auc"] for case in changes}) == len(changes)
    assert "Simulated data" in (tmp_path / "report.html").read_text()


def test_flat_leads_are_warned_of_and_derived_ones_are_not(cli, any_leads, runs, tmp_path):
    two = write_challenge(tmp_path, "two", counts(leads=2), leads=LEADS[:2])
    eight = write_challenge(tmp_path, "eight", counts(leads=8), leads=LEADS[:2] + LEADS[6:])
    answers = json.loads(cli("predict", any_leads, two, eight, "--json").out)
    assert [[x for x in a["warnings"] if "lead" in x] for a in answers] == [
        ["missing leads count as flat (V1, V2, V3, V4, V5, V6)"],
        [],
    ]
    cli("predict", runs[0], eight)
    assert "V5, V6 are missing" in cli.fails("predict", runs[0], two)


@pytest.fixture(scope="module")
def grid(tmp_path_factory, simulated):
    out = tmp_path_factory.mktemp("grid")
    for extra in (["--trial=3"], []):
        assert not (out / "results.csv").exists()
        assert run(["leads", *GRID, *extra, f"--data={simulated}", f"--out={out}"]) == 0
    return out


def test_each_cell_is_a_run_trained_and_tested_without_its_leads(cli, grid, tmp_path):
    rows = read_csv(grid / "results.csv")
    assert [(row["model"], row["erased"]) for row in rows] == [
        (model, erased) for model in ("dse_resnet", "block_resnet") for erased in ("", "V1 V2")
    ]
    assert len({(grid / row["run"] / "split.json").read_text() for row in rows}) == 1
    # At this size the models differ in one unit, which may be dead, so their logs may be equal.
    logs = [(grid / row["run"] / "log.jsonl").read_text() for row in rows]
    assert logs[0] != logs[1]
    assert logs[2] != logs[3]
    models = [read_json(grid / row["run"] / "run.json")["config"]["model"] for row in rows]
    assert [model["detached_se"] for model in models] == [True, True, False, False]
    last = grid / rows[3]["run"]
    assert read_json(last / "run.json")["config"]["model"]["widths"] == [8, 8]
    cli("evaluate", last, "--out", tmp_path)
    scores = read_json(tmp_path / "metrics.json")
    for key in ("macro_precision", "macro_recall", "macro_f1", "macro_auc"):
        assert float(rows[3][key]) == scores[key]

    record = ecgjax.Record(counts(samples=5000) / 1000, 500, LEADS)
    other = dataclasses.replace(record, signal=record.signal * (1 + 9 * (np.arange(12) == 6)))
    np.testing.assert_allclose(*ecgjax.load(last).predict([record, other]), atol=1e-6)


def test_the_grid_resumes_and_refuses_changes(cli, grid, tmp_path):
    out = shutil.copytree(grid, tmp_path / "out")
    (out / "trials/dse_resnet-case2/test_metrics.json").write_text("{")
    before = snapshot(out / "trials/dse_resnet-case2/checkpoints")
    assert (
        "trial"
        not in cli(
            "leads", *GRID, "--out", out, "--data", *read_json(out / "leads.json")["data"]
        ).err
    )
    assert read_csv(out / "results.csv") == read_csv(grid / "results.csv")
    assert snapshot(out / "trials/dse_resnet-case2/checkpoints") == before
    assert "lead_study.cases" in cli.fails(
        "leads", *GRID, "--set=lead_study.cases=[[]]", "--out", out
    )


def test_the_papers_grid_has_thirty_trials(cli):
    lines = cli("leads", "merged_redundancy", "--list").out.strip().splitlines()[2:]
    assert len(lines) == 30
    assert lines[28].split() == ["28", "block_se_resnet", "no", "II", "aVR", "aVL", "aVF"]
    assert "only 2 leads" in cli("leads", "merged_lead_sets", "--list").out


def test_mistakes_are_explained(cli, grid, runs, simulated, tmp_path):
    out = "--out", tmp_path / "out"
    for arguments, message in [
        ([runs[0], "--set=seed=1", *out], "--set is for a recipe"),
        ([runs[0], "--out", grid], "holds other results"),
        ([tmp_path, *out], "not a run"),
        (["demo", "--split=test", *out], "--split is for a run"),
        (["demo", "--set=lead_study.models=[lcn]", *out], "did you mean 'lcnn'"),
        (["ccdd_lcnn", *out], "case 2: preprocess: erase names aVL"),
        ([*GRID, "--set=split.test=0", "--data", simulated, *out], "test split, which is empty"),
    ]:
        assert message in cli.fails("leads", *arguments)
    assert not out[1].exists()


def test_two_hosts_run_a_grid_of_a_branched_model(simulated, tmp_path):
    model = sets("model.width=2", "model.merged_width=4", "model.merged_strides=[2]")
    short = sets("train.steps=3", "train.batch_size=8", 'lead_study.cases=[["aVL"]]')
    task = sets("data.card=custom_multilabel")
    with two_hosts(
        "leads", "chapman_ecgnet", *model, *short, *task, "--data", simulated, "--out", tmp_path
    ) as hosts:
        (first, _), (second, _) = map(ended, hosts)
    assert ("1 trials" in first, "trials" in second) == (True, False)
    (row,) = read_csv(tmp_path / "results.csv")
    assert int(row["n"]) == len(read_json(tmp_path / row["run"] / "split.json")["test"])
