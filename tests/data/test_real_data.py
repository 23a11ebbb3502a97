from collections import Counter

import numpy as np
import pytest
import scipy.io
import wfdb
from helpers import LEADS, read_csv, read_json, sets

from ecgjax import read_record
from ecgjax.config._recipes import load_card
from ecgjax.data._classes import LabelMap
from ecgjax.runs._log import read_log
from ecgjax.signal._limbs import arrange

pytestmark = [pytest.mark.realdata, pytest.mark.slow]


@pytest.mark.parametrize("database", ["mitdb", "nstdb", "ptbxl", "cinc2021", "chapman"])
def test_signals_match_wfdb(real, database):
    headers = sorted(set((real / database).rglob("*.hea")) - set(real.rglob("JS01052.hea")))
    assert headers
    for header in headers[:: max(len(headers) // 25, 1)]:
        ours, theirs = read_record(header), wfdb.rdrecord(header.with_suffix(""))
        np.testing.assert_allclose(ours.signal, theirs.p_signal, rtol=1e-6)
        assert [lead.upper() for lead in ours.leads] == [lead.upper() for lead in theirs.sig_name]
        has_flat_lead = not np.ptp(theirs.p_signal, axis=0).all()
        assert (ours.fs, len(ours.warnings)) == (theirs.fs, has_flat_lead)


def test_the_2020_headers_that_wfdb_refuses(real):
    records = {header: read_record(header) for header in (real / "cpsc2018").glob("*.hea")}
    for header, record in records.items():
        stored = scipy.io.loadmat(header.with_suffix(".mat"))["val"]
        np.testing.assert_allclose(record.signal, stored.T / 1000, rtol=1e-6)
        assert (record.fs, record.leads) == (500, LEADS)
    labels = Counter(record.labels for record in records.values())
    assert (labels.total(), labels["AF", "RBBB"], labels["I-AVB",]) == (120, 4, 6)


def test_both_cpsc_forms_give_the_same_record(real):
    paths = sorted((real / "formats/cpsc_original").glob("*.mat"))
    assert len(paths) == 5
    for path in paths:
        original, later = read_record(path), read_record(real / "cpsc2018" / path.name)
        np.testing.assert_allclose(original.signal, later.signal, atol=1e-6)
        assert (original.age, original.sex, original.labels) == (later.age, later.sex, later.labels)


def test_chapman_rhythms_are_learnt(cli, real, tmp_path):
    """A short form of the recipe, scored on validation records; guessing gives 0.25."""
    run, out = tmp_path / "run", tmp_path / "out"
    short = ["--set=train.steps=200"]
    result = cli("train", "chapman_fast", *short, "--data", real / "chapman", "--out", run)
    assert "JS01052" in result.err
    split = read_json(run / "split.json")
    classes = Counter(member["classes"][0] for part in split.values() for member in part)
    assert classes == {"SB": 373, "AFIB": 174, "SR": 141, "GSVT": 114}
    cli("evaluate", run, "--split", "validation", "--out", out)
    assert read_json(out / "metrics.json")["macro_f1"] > 0.75
    assert not (out / "answers.csv").exists()


def test_the_papers_recipe_at_full_size(cli, real, tmp_path):
    run, out, original = tmp_path / "run", tmp_path / "out", real / "formats/cpsc_original"
    short = sets("train.steps=2", "train.batch_size=2", "split.folds=0", "split.validation=0.05")
    result = cli("train", "cpsc2018_dse_resnet", *short, "--data", real / "cpsc2018", "--out", run)
    assert "split.test_first = 500 needs at least 1000 records and there are 120" in result.err
    assert [row["step"] for row in read_log(run)] == [1, 2, 2]

    cli(
        "evaluate", run, "--data", original, "--reference", original / "REFERENCE.csv", "--out", out
    )
    names = [row["Recording"] for row in read_csv(out / "answers.csv")]
    assert names == ["A0001", "A0002", "A0003", "A0004", "A0043"]
    metrics, held_out = read_json(out / "metrics.json"), read_json(run / "split.json")["test"]
    assert metrics["n"] == 5
    assert set(metrics["trained_on"]) == set(names) - {member["id"] for member in held_out}


def test_the_ptbxl_cards_follow_its_table_of_statements(real):
    statements = {row[""]: row for row in read_csv(real / "ptbxl/scp_statements.csv")}
    for card, column in (
        ("ptbxl", "diagnostic_class"),
        ("ptbxl_subclasses", "diagnostic_subclass"),
    ):
        card = load_card(card)
        ours = {
            code: [list(card.classes)[c] for c in LabelMap(card)([code])] for code in statements
        }
        assert ours == {
            code: [row[column]] if row[column] else [] for code, row in statements.items()
        }
    for kind in ("diagnostic", "form", "rhythm", "all"):
        expected = [code for code, row in statements.items() if row.get(kind, True)]
        assert list(load_card(f"ptbxl_{kind}").classes) == expected


def test_ptbxl_is_learnt_on_its_official_folds(cli, real, tmp_path):
    """A short form of the recipe, scored on validation records; guessing gives 0.5."""
    run, out = tmp_path / "run", tmp_path / "out"
    cli(
        "train",
        "ptbxl_superclasses",
        "--set=train.steps=150",
        "--data",
        real / "ptbxl",
        "--out",
        run,
    )
    fold = {
        int(row["ecg_id"]): int(row["strat_fold"])
        for row in read_csv(real / "ptbxl/ptbxl_database.csv")
    }
    split = read_json(run / "split.json")
    assert [{fold[int(m["id"][:5])] for m in part} for part in split.values()] == [
        set(range(1, 9)),
        {9},
        {10},
    ]
    assert sum(map(len, split.values())) == 488  # twelve have no diagnostic statement
    cli("evaluate", run, "--split", "validation", "--out", out)
    assert read_json(out / "metrics.json")["macro_auc"] > 0.8


def test_derived_limb_leads_match_the_recorded_ones(real):
    record = read_record(real / "ptbxl/records100/00000/00001_lr")
    derived = arrange(record.signal[:, :2], LEADS[:2], LEADS[:6])
    np.testing.assert_allclose(derived, record.signal[:, :6], atol=0.003)


def test_hefei_files_get_their_labels(real):
    first, second = (read_record(real / f"formats/hefei/{number}.txt") for number in (1, 2))
    card = load_card("hefei")
    assert [list(card.classes)[c] for c in LabelMap(card)(first.labels)] == [
        "AF",
        "RBBB",
        "T change",
    ]
    assert (first.age, first.sex, second.age, second.sex) == (85, "male", None, None)
    assert (first.signal.shape, first.signal[0, 0]) == ((5000, 8), pytest.approx(-52 * 0.00488))


def test_merged_folders_run_a_lead_study_and_get_the_challenges_score(cli, real, tmp_path):
    small = sets(
        *("preprocess.fs=100", "preprocess.slice_length=128", "model.widths=[4,4]"),
        *("model.stem_stride=[2,12]", "train.steps=2", "train.batch_size=4"),
        *("lead_study.models=[block_resnet_lstm]", 'lead_study.cases=[["aVL"]]'),
    )
    folders = [f"--data={real / name}" for name in ("cpsc2018", "cinc2021")]
    cli("leads", "merged_redundancy", *small, *folders, "--out", tmp_path / "grid")
    run = tmp_path / "grid" / read_csv(tmp_path / "grid/results.csv")[0]["run"]
    assert {m["id"][0] for m in read_json(run / "split.json")["train"]} == {"A", "E", "H", "J"}

    weights = "--weights", real / "cinc2021/scoring/weights.csv"
    cli("evaluate", run, folders[1], *weights, "--out", tmp_path / "out")
    scores = read_json(tmp_path / "out/metrics.json")
    assert scores["n"] < scores["cinc2021"]["n"] == 50
    assert scores["cinc2021"]["score"] < 1
