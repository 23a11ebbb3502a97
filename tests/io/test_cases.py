"""Files and tables as people have them, against the results that were worked out for them."""

import json
import shlex

import numpy as np
import pytest
import scipy.signal
from helpers import read_json

from ecgjax import read_record

pytestmark = pytest.mark.realdata


@pytest.fixture
def cases(real, monkeypatch):
    monkeypatch.chdir(real / "cases")
    return [
        (shlex.split(case["command"])[1:], case["right"])
        for case in read_json(real / "cases/expected.json")
    ]


def command(cases, part, out=None):
    words = next(words for words, _ in cases if any(word.startswith(part) for word in words))
    return [
        out if before == "--out" else word
        for before, word in zip(["", *words], words, strict=False)
    ]


def test_every_stated_signal(cases):
    stated = [(words, right) for words, right in cases if "shape" in right]
    assert len(stated) == 16
    for (_, file, *flags), right in stated:
        given = {key[2:]: value for key, value in zip(flags[::2], flags[1::2], strict=True)}
        record = read_record(file, **given)
        found = (
            record.fs,
            list(record.leads),
            list(record.signal.shape),
            np.isnan(record.signal).sum(),
        )
        assert found == tuple(right[key] for key in ("fs", "leads", "shape", "missing")), file
        rows, values = zip(*right["first_lead_mV"].items(), strict=True)
        np.testing.assert_allclose(record.signal[list(map(int, rows)), 0], values, atol=6e-4)
        assert ("edf_longer" in file or "one_short" in file) == (
            "header says" in str(record.warnings)
        )
    record = read_record("wfdb_angle_comments/r.hea")
    assert (record.age, record.sex) == (60, "female")


def test_respiration_is_not_analysed(cli, cases, tmp_path):
    cli(*command(cases, "wfdb_resp", tmp_path))
    summary = read_json(tmp_path / "summary.json")
    assert (summary["leads"], summary["classes"]["V"]["beats"]) == (["ECG"], 19)
    assert summary["beats"] == 65 and summary["longest_interval_s"] == pytest.approx(1.35, abs=0.02)


def test_files_that_are_not_one_record(cli, cases):
    found = json.loads(cli(*command(cases, "hdf5_code15"), "--json").out)
    assert [(entry["record"], entry["samples"], entry["fs"]) for entry in found] == [
        ("11", 4096, 400),
        ("12", 4096, 400),
    ]
    assert "is a table of 150 beats" in cli.fails(*command(cases, "kaggle"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "classes", "patients"),
    [
        ("mimic_subject_id", ["A", "B"], 6),
        ("chapman_diagnostics", ["AFIB", "SB", "SR", "ST"], 0),
        ("code15_exams_table", ["1dAVb", "AF", "RBBB"], 6),
    ],
)
def test_training_learns_the_right_classes_and_patients(
    cli, cases, tmp_path, folder, classes, patients
):
    tiny = "--set=model.name=compact_cnn", "--set=model.widths=[2]", "--set=model.conv=direct"
    cli(*command(cases, folder, tmp_path), *tiny)
    assert read_json(tmp_path / "run.json")["classes"] == classes
    parts = read_json(tmp_path / "split.json").values()
    owners = [{member["patient"] for member in part} - {None} for part in parts]
    assert sum(map(len, parts)) == 12
    assert sum(map(len, owners)) == len(set().union(*owners)) == patients


def test_a_device_is_no_patient(cli, cases, tmp_path):
    """These twelve files differ in two samples, so they cannot be split all the same."""
    assert read_record("edf_device_as_patient/p0.edf").patient is None
    error = cli.fails(*command(cases, "edf_device_as_patient", tmp_path))
    assert "12 records are copies of one signal" in error and "patient id 'Sensor:" in error


@pytest.mark.parametrize(
    ("part", "count"),
    [
        ("mimic_subject_id/by", 12),
        ("chapman_diagnostics/Diagnostics.xlsx", 12),
        ("cinc2017_ref", 8),
    ],
)
def test_tables_are_found_and_read(cli, cases, part, count):
    assert f"{count} records usable, 0 skipped" in cli(*command(cases, part)).out


def test_the_two_mortara_files_agree_with_each_other_and_with_themselves(real):
    scp, aecg = (
        read_record(real / "devices" / name) for name in ("mortara.scp", "mortara_aecg.xml")
    )
    assert (scp.leads, scp.fs, scp.patient, scp.sex) == (aecg.leads, 500, "SBJ-123", "male")
    np.testing.assert_allclose(scp.signal, aecg.signal, atol=1e-6)
    lead = dict(zip(scp.leads, scp.signal.T, strict=True))
    np.testing.assert_allclose(lead["I"] + lead["III"], lead["II"], atol=0.003)
    np.testing.assert_allclose(lead["aVR"] + lead["aVL"], -lead["aVF"], atol=0.006)
    assert scp.device_measurements.items() < aecg.device_measurements.items()
    assert (aecg.device_measurements["qrs_axis_deg"], aecg.device_statements) == (
        -61,
        ("Sinus Rhythm",),
    )
    # Its QT and QTc imply a rate, and a left axis a mostly negative aVF.
    peaks = scipy.signal.find_peaks(-lead["V2"], height=0.5 * -lead["V2"].min(), distance=200)[0]
    assert np.diff(peaks).mean() / 500 == pytest.approx((420 / 443) ** 2, rel=0.08)
    assert sum(lead["aVF"][peak - 25 : peak + 25].sum() for peak in peaks) < 0


def test_philips_ishne_and_opensignals(real):
    philips = read_record(real / "devices/philips.xml")
    assert philips.warnings == ("left out the calibration pulse at its end",)
    assert (philips.age, philips.device_measurements["heart_rate_bpm"]) == (50, 41)
    assert philips.device_statements[0] == "Sinus bradycardia"
    np.testing.assert_allclose(philips.signal[:5000, :3] @ [1, -1, 1], 0, atol=0.02)

    ishne = read_record(path := real / "devices/ishne.ecg")
    assert (ishne.fs, ishne.leads, "header says" in ishne.warnings[0]) == (
        200,
        ("X", "Y", "Z"),
        True,
    )
    np.testing.assert_allclose(
        ishne.signal.ravel(), np.fromfile(path, "<i2", offset=522) * 0.004878, atol=1e-5
    )

    board = read_record(path := real / "devices/opensignals.txt")
    assert (board.fs, board.leads) == (1000, ("ECG",))
    np.testing.assert_allclose(
        board.signal[:, 0], (np.loadtxt(path)[:, 5] / 1024 - 0.5) * 3, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("card", "lead", "counts"),
    [("cinc2017", "ECG", {"AF": 300, "Noisy": 150}), ("ludb", "II", {"AF": 13, "SR": 112})],
)
def test_the_cards_fit_their_databases(cli, real, card, lead, counts):
    found = json.loads(
        cli(
            "data",
            "check",
            real / card,
            "--card",
            card,
            f"--set=preprocess.leads=[{lead}]",
            "--json",
        ).out
    )
    assert counts.items() <= found["classes"].items() and found["usable"] == found["records"]
