from collections import Counter

import numpy as np
import pytest
import scipy.io
import wfdb
from helpers import LEADS, read_csv, read_json

from ecgjax import read_record
from ecgjax.training._log import read_log

pytestmark = pytest.mark.realdata


@pytest.mark.parametrize("database", ["mitdb", "nstdb", "ptbxl", "cinc2021", "chapman"])
def test_signals_match_wfdb(real, database):
    headers = sorted(set((real / database).rglob("*.hea")) - set(real.rglob("JS01052.hea")))
    assert headers
    for header in headers[:: max(len(headers) // 25, 1)]:
        ours, theirs = read_record(header), wfdb.rdrecord(header.with_suffix(""))
        np.testing.assert_allclose(ours.signal, theirs.p_signal, rtol=1e-6)
        assert [lead.upper() for lead in ours.leads] == [lead.upper() for lead in theirs.sig_name]
        assert (ours.fs, ours.warnings) == (theirs.fs, ())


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
    result = cli("train", "chapman_rhythm", *short, "--data", real / "chapman", "--out", run)
    assert "JS01052" in result.err
    split = read_json(run / "split.json")
    classes = Counter(member["classes"][0] for part in split.values() for member in part)
    assert classes == {"SB": 373, "AFIB": 174, "SR": 141, "GSVT": 114}
    cli("evaluate", run, "--split", "validation", "--out", out)
    assert read_json(out / "metrics.json")["macro_f1"] > 0.75
    assert not (out / "answers.csv").exists()


def test_the_papers_recipe_at_full_size(cli, real, tmp_path):
    run, out, original = tmp_path / "run", tmp_path / "out", real / "formats/cpsc_original"
    short = ["--set=train.steps=2", "--set=train.batch_size=2"]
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
