"""Untidy tables, files and folders: none is misread, and none costs the others their results."""

import base64
import json
import os
import re
import shutil
import signal
import zipfile
from pathlib import Path

import numpy as np
import pytest
from formats import ecg, microvolts, write_aecg, write_dicom, write_philips
from helpers import counts, read_csv, write_challenge

import ecgjax
from ecgjax import EcgjaxError, read_record
from ecgjax._files import read_text
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._recipes import load_card, load_recipe
from ecgjax.data import _parallel
from ecgjax.data._dataset import open_dataset
from ecgjax.data._spellings import respelt
from ecgjax.io._folders import list_records, named_files
from ecgjax.io._recording import Recording
from ecgjax.io.formats import _containers
from ecgjax.io.labels._of_folders import look_up
from ecgjax.io.labels._table import Row, Table, Wanted
from ecgjax.tasks._parts import Member, seen_among
from ecgjax.tasks._setup import set_up

SIGNAL = ecg(seconds=4)


@pytest.fixture
def mishaps(real, monkeypatch):
    monkeypatch.chdir(real / "mishaps")


def checked(cli, *arguments):
    return json.loads(cli("data", "check", *arguments, "--json").out)


@pytest.mark.realdata
def test_spellings_of_a_label_or_a_patient_count_once(cli, mishaps):
    found = checked(cli, "spelling")
    assert found["classes"] == {"AF": 4, "Bloc é": 2, "Sinus rhythm": 3}
    assert found["patients"] == 5 and "p17 = P17, 17 = 017" in found["warnings"][0]
    config, card = load_recipe("custom")
    parts = set_up(config, card, [Path("spelling")]).division.parts
    splits = [
        {member.id[-2:] for member in part} for part in (parts.train, parts.validation, parts.test)
    ]
    for patient in ({"01", "02"}, {"07", "08", "09"}):
        assert any(patient <= split for split in splits)
    begun_earlier = set_up(config, card, [Path("spelling")], draws=4)
    assert len(begun_earlier.dataset.card.classes) == 6

    found = checked(cli, "unknown_labels")
    assert found["classes"] == {"AF": 2, "Normal": 3} and len(found["skipped"]) == 3
    assert "?, -1, unknown is read as no label" in found["warnings"][0]


def test_what_stands_for_no_label_may_be_a_class_too():
    def labels(card, *given):
        rows = respelt({text: Row(labels=(text,)) for text in given}, card)[0]
        return [row.labels for row in rows.values()]

    custom = load_card("custom")
    assert labels(custom, "-1", "1", "?") == [("-1",), ("1",), ()]
    assert labels(custom.with_classes(["Unknown", "A B"]), "unknown", "a\u00a0b") == [
        ("Unknown",),
        ("A B",),
    ]
    twins = "Bloc \u00e9", "Bloc e\u0301"  # as an earlier release may have trained them
    assert labels(custom.with_classes(twins), *twins) == [(name,) for name in twins]


def test_a_patient_is_known_again_in_another_spelling():
    def members(*patients):
        return [Member(id=name, patient=name, fingerprint=name) for name in patients]

    assert seen_among(members("p17", "8", "P8", "80"), members("P17", "008")) == ["p17", "8"]


@pytest.mark.realdata
def test_absurd_rates_and_odd_numbers(cli, mishaps, tmp_path):
    assert "in us, give a sampling rate of 5e+08 Hz" in cli.fails("inspect", "rate_memory/us.csv")
    assert read_record("rate_memory/us.csv", fs=500).fs == 500
    cli("measure", "measure_rate", "--out", tmp_path / "t.csv", code=2)
    rows = read_csv(tmp_path / "t.csv")
    assert [(bool(row["qrs_ms"]), "in ns" in row["error"]) for row in rows] == [
        (False, True),
        *[(True, False)] * 2,
    ]
    assert read_record("thousands/time_ms.csv").fs == 500
    record = read_record("wfdb_empty_unit/r.hea")
    assert (record.leads, record.fs, len(record.signal)) == (("II",), 360, 3600)
    assert record.signal[0, 0] == pytest.approx(-0.145)
    assert "deep.toml: is nested over" in cli.fails(
        "train", "deep_toml/deep.toml", "--out", tmp_path
    )


@pytest.mark.parametrize("fs", [1e-3, 9.9, 100_001, 5e8, np.nan])
def test_a_rate_out_of_range_is_refused_wherever_it_is_stated(tmp_path, fs):
    with pytest.raises(EcgjaxError, match="must be 10 to 100,000 Hz"):
        ecgjax.Record(SIGNAL[:, :1], fs, "I")
    np.savez(tmp_path / "a.npz", signal=SIGNAL[:, 0], fs=fs, units="mV")
    with pytest.raises(EcgjaxError, match=r"a\.npz: .*(rate|fs)"):
        read_record(tmp_path / "a.npz")


@pytest.mark.parametrize("start", [0, 900, 1000, 52_000])
@pytest.mark.parametrize(("delimiter", "mark"), [",,", ";.", "\t,"])
def test_times_with_a_thousands_separator(tmp_path, start, delimiter, mark):
    values = microvolts(SIGNAL[:800, 1]).clip(-400, 400)
    times = (f'"{start + 10 * i:,}"'.replace(",", mark) for i in range(len(values)))
    lines = [f"{time}{delimiter}{value}" for time, value in zip(times, values, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join([f"time (ms){delimiter}II (uV)", *lines]))
    record = read_record(tmp_path / "a.csv")
    assert record.fs == 100
    np.testing.assert_allclose(record.signal[:, 0], values / 1000, atol=1e-6)


def test_deep_nesting_is_one_line(cli, tmp_path):
    (tmp_path / "a.toml").write_text('extends = "custom"\n' + "a." * 2000 + "b = 1")
    assert "nested over 32 levels" in cli.fails("train", tmp_path / "a.toml", "--out", tmp_path)
    for setting in ("seed=" + "[" * 5000, "a." * 5000 + "b=1"):
        assert "--set" in cli.fails("train", "custom", "--set", setting, "--out", tmp_path)
    (tmp_path / "run.json").write_text("[" * 10**6)
    assert "run.json: damaged run" in cli.fails("inspect", tmp_path)


@pytest.mark.realdata
def test_empty_files_are_reported(cli, mishaps, tmp_path):
    warning = "passed over 3 file(s) that are empty or filled with zeros: b.csv, c.csv, d.xml"
    archive = shutil.make_archive(tmp_path / "all", "zip", "empty_in_folder")
    for data in ("empty_in_folder", archive):
        done = cli("measure", data, "--out", tmp_path / "t.csv")
        assert warning in done.err and "2 records" in done.out
    assert warning in cli("data", "check", "empty_in_folder", code=2).err


def killing(name, path):
    """The first reader of record 700 is killed. With a file `always`, each one is."""
    if name == "700" and (not (path / "killed").exists() or (path / "always").exists()):
        (path / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return name


@pytest.mark.slow
def test_a_killed_reader_loses_nothing_or_names_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    files = {str(number): tmp_path for number in range(900)}
    assert list(_parallel.read_all(files, killing, len)) == list(files)
    (tmp_path / "always").touch()
    with pytest.raises(EcgjaxError, match=f"{tmp_path}: the process that read it was killed"):
        list(_parallel.read_all(files, killing, len))


@pytest.mark.slow
def test_a_day_long_and_a_tiny_record_among_others(cli, tmp_path):
    folder, samples = tmp_path / "in", 24 * 3600 * 128
    for name, length in (("a", 2000), ("b", 2000), ("tiny", 20)):
        label = "# Dx: 164889003" if name == "a" else "# Dx: 426783006"
        write_challenge(
            folder, name, microvolts(SIGNAL[:length] * (1 + len(name))), comments=[label]
        )
    leads = (f"day.dat 16 200/mV 16 0 0 0 0 {lead}\n" for lead in ("I", "II"))
    (folder / "day.hea").write_text(f"day 2 128 {samples}\n{''.join(leads)}")
    with (folder / "day.dat").open("wb") as file:
        file.truncate(4 * samples)

    cause = "it lasts 1,440 min, and the limit is"
    assert cause in checked(cli, folder)["skipped"][0]["reason"]
    assert cause in cli("embed", "ptbxl", folder, "--out", tmp_path / "e.npz", code=2).err
    assert np.load(tmp_path / "e.npz")["record"].tolist() == ["a", "b", "tiny"]
    assert cause in cli("measure", folder / "day.hea", folder / "a.hea", code=2).err
    done = cli("evaluate", "ptbxl", "--data", folder, "--card=cpsc2018", "--out", tmp_path / "out")
    assert "1 record(s) last under 2.5 s, so the model sees mostly padding: tiny" in done.err
    assert cause in read_csv(tmp_path / "out/skipped.csv")[0]["reason"]


def test_a_zips_directory_is_parsed_once_for_all_its_records(tmp_path, monkeypatch):
    for number in range(20):
        write_challenge(tmp_path / "in", f"r{number}", counts(number, 50))
    archive, parsed = Path(shutil.make_archive(tmp_path / "all", "zip", tmp_path / "in")), []
    entries = _containers.entries
    monkeypatch.setattr(_containers, "entries", lambda x: (parsed.append(x), entries(x))[1])
    for name, path in named_files([archive]):
        np.testing.assert_allclose(read_record(path).signal, counts(int(name[1:]), 50) / 1000, 1e-6)
    assert len(parsed) == 2  # to list them, and to read them

    with zipfile.ZipFile(archive, "w") as replaced:
        for suffix in ("hea", "mat"):
            replaced.write(tmp_path / f"in/r3.{suffix}", f"r3.{suffix}")
    with pytest.raises(EcgjaxError, match="holds 1 record"):
        read_record(archive / "r0.hea")


def test_each_patients_table_is_asked_about_its_own_records(tmp_path, monkeypatch):
    for number in range(30):
        write_challenge(tmp_path / f"p{number}/visit", "ecg", counts(number, 50))
        (tmp_path / f"p{number}/labels.csv").write_text(f"record,labels\nvisit/ecg,L{number}\n")
    write_challenge(tmp_path / "elsewhere", "stray", counts(99, 50))
    (tmp_path / "p0/labels.csv").write_text("record,labels\nvisit/ecg,L0\nstray,S\ngone,G\n")
    asked, key_of = [], Table.key_of
    monkeypatch.setattr(Table, "key_of", lambda *given: (asked.append(1), key_of(*given))[1])
    listed = look_up(list_records([tmp_path]), None, Wanted(), True)
    labels = {name: [x.row.labels for x in found] for name, found in listed.rows.items()}
    assert labels == {"stray": [("S",)]} | {f"p{n}/visit/ecg": [(f"L{n}",)] for n in range(30)}
    assert [item.record for item in listed.absent] == ["gone"] and len(asked) < 4 * 31


MIMIC = {
    "RBBB and LAFB": {"RBBB", "LAFB"},
    "RBBB and LPFB": {"RBBB"},
    "Incomplete RBBB and LAFB": {"LAFB"},
    "- first degree A-V block": {"I-AVB"},
    "- borderline first degree A-V block": set(),
    "Marked left axis deviation": {"LAD"},
    "Possible RBBB and LAFB": set(),
    "Sinus bradycardia with PVCs and 1st degree A-V block.": {"SB", "I-AVB"},
    "RBBB with left anterior fascicular block": {"RBBB", "LAFB"},
    "Low QRS voltages": set(),
    "Low QRS voltages.": set(),
}


def test_mimics_statements_and_those_that_the_card_lacks(cli, tmp_path):
    for number in range(len(MIMIC)):
        write_challenge(tmp_path, str(40 + number), counts(number))
    lines = [f"{number},{40 + number},{text}" for number, text in enumerate(MIMIC)]
    table = "\n".join(["subject_id,study_id,report_0", *lines])
    (tmp_path / "machine_measurements.csv").write_text(table)
    card = load_card("mimic_iv_ecg")
    dataset = open_dataset(list_records([tmp_path]), card, Preprocess(), Hints())
    names = list(card.classes)
    assert [{names[i] for i in x} for x in dataset.classes.values()] == list(MIMIC.values())
    unmapped = checked(cli, tmp_path, "--card=mimic_iv_ecg")["labels_without_class"]
    assert next(iter(unmapped.items())) == ("Low QRS voltages", 2) and unmapped["LPFB"] == 1
    setup = set_up(*load_recipe("custom", ["data.card=mimic_iv_ecg"]), [tmp_path])
    assert "count as no finding: Low QRS voltages (2), " in str(setup.division.notes)


def recoded(text, encoding, samples=None):
    """A Philips file's text, with its waveform in another encoding."""

    def waves(match):
        data = base64.b64decode(match[2])
        content = " ".join(map(str, samples)) if encoding == "Plain" else data.hex("\n", 40)
        head = re.sub(r' dataencoding="\w+"', "", match[1])
        return f'{head} dataencoding="{encoding}">{content}'

    return re.sub(r"(<parsedwaveforms[^>]*)>([^<]*)", waves, text)


@pytest.mark.parametrize("encoding", ["Plain", "Hex"])
def test_philips_in_every_encoding(tmp_path, encoding):
    write_philips(path := tmp_path / "r.xml", SIGNAL)
    text = path.read_text("utf-16")
    path.write_text(recoded(text, encoding, microvolts(SIGNAL).T.ravel()))
    np.testing.assert_allclose(read_record(path).signal, SIGNAL, atol=1e-6)
    path.write_text(recoded(text, "Morse"))
    with pytest.raises(EcgjaxError, match="encoded as 'morse'"):
        read_record(path)


@pytest.mark.realdata
def test_a_real_compressed_philips_file_in_hex(real, tmp_path):
    original = real / "devices/philips.xml"
    text = re.sub(r"<\?xml.*?>", "", read_text(original))
    (tmp_path / "r.xml").write_text(recoded(text, "Hex"))
    np.testing.assert_array_equal(
        read_record(tmp_path / "r.xml").signal, read_record(original).signal
    )


@pytest.mark.parametrize("write", [write_aecg, write_dicom, write_philips])
@pytest.mark.parametrize("side", ["start", "end"])
def test_a_calibration_pulse_is_left_out(tmp_path, write, side):
    pulse = np.repeat([0.0, 1.0, 0.0], [150, 100, 250])[:, None].repeat(12, axis=1)
    write(tmp_path / "r", np.concatenate([pulse, SIGNAL] if side == "start" else [SIGNAL, pulse]))
    record = read_record(tmp_path / "r")
    assert record.warnings == (f"left out the calibration pulse at its {side}",)
    np.testing.assert_allclose(record.signal, SIGNAL, atol=1e-6)


def test_an_aecg_keeps_its_qtc_and_two_leads_of_one_name(tmp_path):
    write_aecg(path := tmp_path / "r.xml", SIGNAL)
    notes = "".join(
        f'<component><annotation><code code="MDC_ECG_TIME_PD_{code}"/>'
        f'<value value="{value}" unit="ms"/></annotation></component>'
        for code, value in (("QTcB", 431), ("QTcF", 420))
    )
    text = path.read_text().replace("</series>", f"<annotationSet>{notes}</annotationSet></series>")
    path.write_text(text.replace("LEAD_V6", "LEAD_V5"))
    record = read_record(path)
    assert record.device_measurements == {
        "qtc_bazett_ms": 431,
        "qtc_fridericia_ms": 420,
        "qtc_ms": 431,
    }
    assert record.leads[-2:] == ("V5", "V5 (2)")
    np.testing.assert_allclose(record.signal, SIGNAL, atol=1e-6)


@pytest.mark.parametrize(
    ("leads", "columns"), [(["ECG (2)"], [1]), (["ECG", "ECG"], [0, 1]), (["V1", "V1"], [2])]
)
def test_the_second_signal_of_one_name_can_be_chosen(leads, columns):
    recording = Recording.of(ecgjax.Record(SIGNAL[:, :3], 500, ["ECG", "ECG", "V1"]))
    recording.keep(leads)
    np.testing.assert_allclose(recording.read(0, 99), SIGNAL[:99, columns], atol=1e-6)
