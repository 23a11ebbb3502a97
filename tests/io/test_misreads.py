"""Whole kinds of file and table that were once misread or refused."""

import gzip
import json
import zipfile

import h5py
import numpy as np
import openpyxl
import pydicom
import pytest
import wfdb
from formats import ecg, write_aecg, write_dicom, write_table, write_wfdb, written
from helpers import LEADS

from ecgjax import EcgjaxError, Record, read_record
from ecgjax.config._data_keys import Hints
from ecgjax.io import _recording
from ecgjax.io.labels._csv_table import read_reference
from ecgjax.io.labels._table import Wanted

SIGNAL = ecg(2)


@pytest.mark.parametrize("fmt", ["16", "212"])
def test_frames_are_read_at_the_ecgs_rate_whole_and_in_pieces(tmp_path, monkeypatch, fmt):
    rng = np.random.default_rng(0)
    counts = [rng.integers(-900, 900, 50 * size) for size in (1, 4, 2)]
    counts[1][41:47] = -(2 ** (15 if fmt == "16" else 11))
    wfdb.wrsamp(
        "r", 62.5, ["mV"] * 3, ["Resp", "II", "V"], e_d_signal=counts, samps_per_frame=[1, 4, 2],
        fmt=[fmt] * 3, adc_gain=[200] * 3, baseline=[0] * 3, write_dir=str(tmp_path),
    )  # fmt: skip
    _, fast, slow = wfdb.rdrecord(str(tmp_path / "r"), smooth_frames=False).e_p_signal
    expected = np.column_stack([fast, slow.repeat(2)])
    (tmp_path / "m.hea").write_text("m/3 3 62.5 110\nr 50\n~ 10\nr 50\n")
    monkeypatch.setattr(_recording, "_CHUNK", 26)
    for name, column in (
        ("r", expected),
        ("m", np.vstack([expected, np.full((40, 2), np.nan), expected])),
    ):
        record = read_record(tmp_path / name)
        assert (record.fs, record.leads) == (250, ("II", "V"))
        pieces = np.concatenate(list(_recording.Recording(tmp_path / name, Hints()).chunks()))
        np.testing.assert_allclose([record.signal, pieces], [column, column], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "age"),
    [
        ("061Y", 61),
        ("45 years", 45),
        ("45 y/o", 45),
        ("45岁", 45),
        (">89", 90),
        ("90+", 90),
        ("018M", 1.5),
        ("NaN", None),
    ],
)
def test_ages_in_headers_and_tables(tmp_path, text, age):
    write_wfdb(tmp_path / "r.hea", SIGNAL)
    with (tmp_path / "r.hea").open("a", encoding="utf-8") as header:
        header.write(f"# <age>: {text} <sex>: F <subject_id>: 7\n")
    record = read_record(tmp_path / "r")
    assert (record.age, record.sex, record.patient, record.warnings) == (age, "female", "7", ())
    (tmp_path / "t.csv").write_text(f"record,label,Age (years)\nr,a,{text}\n", "utf-8")
    assert read_reference(tmp_path / "t.csv").rows["r"].age == age


def test_an_age_that_is_not_understood_is_said():
    assert Record(SIGNAL, 500, LEADS, "fortyish").warnings == (
        "the age is not understood: 'fortyish'",
    )


def test_dicom_padding_is_only_what_the_signal_cannot_be(tmp_path):
    signal = SIGNAL.copy()
    signal[500:, 0], signal[7, 1] = 0.04, 0.04  # which is stored as 0
    write_dicom(path := tmp_path / "r.dcm", signal)
    dataset = pydicom.dcmread(path)
    dataset.WaveformSequence[1].add_new("WaveformPaddingValue", "OW", bytes(2))
    dataset.save_as(path)
    missing = np.isnan(read_record(path).signal)
    assert missing[500:, 0].all() and missing.sum() == 500


def test_leads_that_were_recorded_in_turn_keep_their_times(tmp_path):
    write_aecg(tmp_path / "r.xml", SIGNAL, in_turn=True)
    shown = np.arange(1000)[:, None] // 250 == np.arange(12) // 3
    np.testing.assert_allclose(
        read_record(tmp_path / "r.xml").signal, np.where(shown, SIGNAL, np.nan), atol=1e-6
    )


@pytest.mark.parametrize("kind", ["ishne", "aecg", "philips", "scp"])
def test_a_devices_patient_comes_along(tmp_path, kind):
    record = read_record(written(tmp_path, kind, SIGNAL)[0])
    assert (record.age, record.sex, record.patient, record.labels) == (60, "female", "p7", ())
    assert record.device_statements == ("Sinus rhythm",) * (kind == "scp")


@pytest.mark.parametrize(
    ("rate", "lead", "unit", "mark"),
    [
        ("Частота выборки,512 герц", "Отведение,Отведение I", "Единица,мкВ", ","),
        ("샘플률,512헤르츠", "유도,유도 I", "단위,µV", "."),
        ('Näytetaajuus,"512,0 hertsiä"', "Kytkentä,I-kytkentä", "Yksikkö,µV", ","),
    ],
)
def test_a_watch_in_any_language(tmp_path, rate, lead, unit, mark):
    lines = [
        "a,A",
        "b,1.6.1960",
        "c,2021-08-01 12:00:00 +0200",
        "d,x",
        'e,"Watch6,2"',
        rate,
        "",
        lead,
        unit,
        "",
    ]
    lines += [f"{1000 * value:.3f}".replace(".", mark) for value in SIGNAL[:, 0] + 1e-4]
    (tmp_path / "r.csv").write_text("\n".join(lines), "utf-8")
    record = read_record(tmp_path / "r.csv")
    assert (record.fs, record.leads, record.age) == (512, ("I",), 61)
    np.testing.assert_allclose(record.signal[:, 0], SIGNAL[:, 0], atol=2e-4)


ROWS = [
    (
        f"r{i}",
        "AF" if i % 3 else "SR",
        30 + i,
        60.5 + i,
        "ward" if i % 2 else "home",
        i % 2,
        i // 2 % 2,
    )
    for i in range(24)
]


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("record,finding,rate", (0, 1, 3)),
        ("record,finding,site", (0, 1, 4)),
        ("visit,finding,age,rate", (0, 1, 2, 3)),
        ("record,label,label_id", (0, 1, 2)),
        ("record,finding,smoker,died", (0, 1, 5, 6)),
        ("record,qt,smoker,died", (0, 2, 5, 6)),
        ("", (0, 1, 2)),
    ],
)
def test_a_column_of_labels_is_never_guessed(tmp_path, head, columns):
    lines = [head, *(",".join(str(row[i]) for i in columns) for row in ROWS)]
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    table = read_reference(path, Wanted())
    assert "--label-column" in table.doubt and not any(row.labels for row in table.rows.values())
    if columns[1] == 1:
        for wanted in (Wanted(columns=("2",)), Wanted(known=frozenset({"af", "sr"}))):
            table = read_reference(path, wanted)
            assert {name: row.labels for name, row in table.rows.items()} == {
                r[0]: (r[1],) for r in ROWS
            }


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("record,dx1,dx2\nr,AF,PVC", ("AF", "PVC")),
        ("record,label,label_confidence,labeler\nr,AF,0.9,kim", ("AF",)),
        (
            "ECG_ID,AHA_Code,Patient_ID,Age,Sex,N,Date\nr,22;60+310,S1,55,M,5000,2020-03-04",
            ("22", "60"),
        ),
        (
            "subject_id,study_id,report_0,report_1,rr_interval\n1,r,Sinus rhythm with "
            "PVC(s).,Low voltage,800",
            ("Sinus rhythm", "PVC(s)", "Low voltage"),
        ),
    ],
)
def test_tables_that_leave_no_doubt(tmp_path, text, labels):
    (tmp_path / "t.csv").write_text(text)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
    book = openpyxl.Workbook()
    for line in text.split("\n"):
        book.active.append(line.split(","))
    book.save(tmp_path / "t.xlsx")
    for name in ("t.csv", "t.csv.gz", "t.xlsx"):
        assert read_reference(tmp_path / name, Wanted()).rows["r"].labels == labels


@pytest.fixture
def exams(tmp_path):
    """As CODE-15 is laid out. One exam is a copy, one is in µV, one is flat, and one is not
    there."""
    signals = np.stack([ecg(10.24, 400, seed=seed) for seed in range(8)])
    signals[7], signals[6], signals[5] = signals[0], 1000 * signals[6], 0
    (folder := tmp_path / "exams").mkdir()
    for part, rows in enumerate((range(5), range(5, 8))):
        with h5py.File(folder / f"exams_part{part}.hdf5", "w") as file:
            file["exam_id"], file["tracings"] = [100 + row for row in rows], signals[rows]
    lines = [
        f"{100 + i},{40 + i},{i < 4},50.5,{i % 2 == 0},{i % 3 == 0},{i // 2},True" for i in range(9)
    ]
    (folder / "exams.csv").write_text(
        "\n".join(["exam_id,age,is_male,nn_predicted_age,RBBB,AF,patient_id,death", *lines])
    )
    return folder, signals


def test_a_file_of_many_records_is_many_records(cli, exams, tmp_path):
    folder, signals = exams
    record = read_record(folder / "exams_part0.hdf5/103")
    assert (record.name, record.fs, record.age, record.sex, record.labels) == (
        "103",
        400,
        43,
        "male",
        ("AF",),
    )
    np.testing.assert_allclose(record.signal, signals[3], atol=1e-6)
    with pytest.raises(EcgjaxError, match=r"holds 5 records .* exams_part0.hdf5/100"):
        read_record(folder / "exams_part0.hdf5")
    assert (
        "7 records usable, 2 skipped"
        in cli("data", "prepare", "custom", "--data", folder, "--set=data.card=code15").out
    )


def test_data_check(cli, exams):
    found = json.loads(cli("data", "check", exams[0], "--card=code15", "--json").out)
    assert (found["records"], found["usable"], found["rates_hz"], found["formats"]) == (
        8,
        7,
        {"400": 8},
        {".hdf5": 8},
    )
    assert (found["duplicates"], list(found["odd_units"]), found["patients"]) == (
        [["100", "107"]],
        ["106"],
        3,
    )
    assert (found["classes"]["RBBB"], found["classes"]["AF"]) == (4, 3)
    assert sorted(item["record"] for item in found["skipped"]) == ["105", "108"]
    text = cli("data", "check", exams[0], "--card=code15").out
    assert "100 = 107" in text and "every lead is flat" in text


def test_an_archive_of_records_and_a_table_in_doubt(cli, tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "clinic.zip", "w") as opened:
        for name, *_ in ROWS[:4]:
            write_table(tmp_path / "r.csv", ecg(2, seed=int(name[1:])))
            opened.write(tmp_path / "r.csv", f"in/{name}.csv")
        opened.writestr(
            "in/labels.csv",
            "record,finding,site\n" + "\n".join(f"{r[0]},{r[1]},{r[4]}" for r in ROWS[:4]),
        )
        opened.writestr("../escaped.csv", "x")
    np.testing.assert_allclose(read_record(archive / "in/r3.csv").signal, ecg(2, seed=3), atol=1e-6)
    assert "--label-column" in cli.fails("data", "prepare", "custom", "--data", archive)
    assert (
        "4 records usable"
        in cli("data", "prepare", "custom", "--data", archive, "--label-column=finding").out
    )
    assert "did you mean 'finding'" in cli.fails(
        "data", "prepare", "custom", "--data", archive, "--label-column=findng"
    )
    assert not list(tmp_path.parent.rglob("escaped.csv"))


@pytest.mark.parametrize("name", ["r.csv.gz", "r.zip"])
def test_nothing_unpacks_past_the_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ecgjax.io._limits.ALWAYS_UNPACKED", 2**20)
    text = b"I,II\n" + b"0,0\n" * 2**20
    (tmp_path / "r.csv.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "r.zip", "w", zipfile.ZIP_DEFLATED) as opened:
        opened.writestr("r.csv", text)
    with pytest.raises(EcgjaxError, match=f"{name}: would unpack to more than"):
        read_record(tmp_path / name)
