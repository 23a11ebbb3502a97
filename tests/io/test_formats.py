import base64
import json
import re
import sys

import numpy as np
import pydicom
import pytest
import scipy.io
import wfdb
from formats import FLAGS, FORMATS, described, ecg, write_dicom, write_edf, write_wfdb, written
from helpers import LEADS, read_csv

from ecgjax import EcgjaxError, read_record
from ecgjax.config._data_keys import Hints
from ecgjax.io._folders import list_records
from ecgjax.io._recording import Recording

SIGNAL = ecg()


def assert_is_the_signal(record, atol=0.0):
    expected = SIGNAL[:, [LEADS.index(lead) for lead in record.leads]]
    np.testing.assert_allclose(record.signal, expected, atol=atol + 1e-6, rtol=0)
    assert record.fs == 500


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_signal(tmp_path, kind):
    path, flags = written(tmp_path, kind, SIGNAL)
    record = read_record(path, **flags)
    assert_is_the_signal(record, FORMATS[kind][3])
    assert len(record.leads) == {"hefei": 8, "muse": 8, "watch": 1}.get(kind, 12)
    assert (record.name, record.warnings) == ("r", ())
    if kind in ("edf", "muse", "dicom"):
        assert (record.age, record.sex, record.patient) == (60, "female", "p7")

    np.testing.assert_array_equal(read_record(tmp_path / "r", **flags).signal, record.signal)
    assert list(list_records([tmp_path]).records) == ["r"]
    part = Recording(path, Hints(**flags | ({"leads": LEADS} if flags else {}))).read(2437, 2611)
    np.testing.assert_array_equal(part, record.signal[2437:2611])


def test_every_format_gives_the_prediction(cli, runs, tmp_path):
    kinds = [kind for kind in FORMATS if kind != "watch"]  # which has one lead
    for kind in kinds:  # so that all have one age and sex, which the model sees
        (tmp_path / kind).mkdir()
        (tmp_path / kind / "labels.csv").write_text("record,age,sex\nr,60,F\n")
    answers = {}
    for flags in ({}, FLAGS):
        files = {k: written(tmp_path / k, k, SIGNAL)[0] for k in kinds if FORMATS[k][2] == flags}
        options = [f"--{name}={value}" for name, value in flags.items()]
        results = json.loads(cli("predict", runs[2], *files.values(), *options, "--json").out)
        answers |= dict(zip(files, results, strict=True))
    assert len(answers) == len(kinds)
    first = answers["wfdb"]
    for kind, answer in answers.items():
        assert answer["prediction"] == first["prediction"]
        assert answer["probabilities"] == pytest.approx(
            first["probabilities"], abs=1e-5 + FORMATS[kind][3]
        )


@pytest.mark.realdata
def test_muse_against_its_own_scale_fields(real):
    text = (real / "formats/muse.xml").read_text().partition("<WaveformType>Rhythm")[2]
    fields = r"PerBit>([\d.]+)<.*?Units>MICROVOLTS<.*?<LeadID>(\w+)<.*?<WaveFormData>(.*?)<"
    leads = re.findall(fields, text, re.S)
    record = read_record(real / "formats/muse.xml")
    assert (record.fs, record.leads, record.warnings) == (500, tuple(n for _, n, _ in leads), ())
    for (scale, _, data), samples in zip(leads, record.signal.T, strict=True):
        expected = np.frombuffer(base64.b64decode(data), "<i2") * float(scale) / 1000
        np.testing.assert_allclose(samples, expected, rtol=1e-6)


@pytest.mark.realdata
def test_dicom_against_its_own_scale_fields(real):
    dataset = pydicom.dcmread(real / "formats/waveform.dcm")
    channels = dataset.WaveformSequence[0].ChannelDefinitionSequence
    assert {channel.ChannelSensitivityUnitsSequence[0].CodeValue for channel in channels} == {"uV"}
    record = read_record(real / "formats/waveform.dcm")
    np.testing.assert_allclose(record.signal, dataset.waveform_array(0) / 1000, rtol=1e-6)
    assert (record.fs, record.leads, record.age, record.warnings) == (1000, LEADS, 42, ())


@pytest.mark.realdata
def test_the_text_samples(real):
    watch, table = (real / "formats" / name for name in ("apple_watch.csv", "twelve_lead.csv"))
    record = read_record(watch)
    assert (record.fs, record.leads, record.age, record.warnings) == (512, ("I",), 61, ())
    expected = np.loadtxt(watch, skiprows=13, encoding="utf-8") / 1000
    np.testing.assert_allclose(record.signal[:, 0], expected, rtol=1e-6)
    record = read_record(table)
    assert (record.fs, record.leads) == (500, LEADS)
    assert "taken as mV" in record.warnings[0]
    np.testing.assert_allclose(
        record.signal, np.loadtxt(table, skiprows=1, delimiter=",")[:, 1:], 1e-6
    )


def test_segments_of_varying_leads_with_a_gap_match_wfdb(tmp_path):
    write_wfdb(tmp_path / "a", SIGNAL[:300, :2], ["I", "II"])
    write_wfdb(tmp_path / "b", SIGNAL[300:700, [6, 1]], ["V1", "II"])
    lines = [f"~ 0 1000/mV 16 0 0 0 0 {lead}\n" for lead in ("I", "II", "V1")]
    (tmp_path / "layout.hea").write_text("".join(["layout 3 500 0\n", *lines]))
    (tmp_path / "r.hea").write_text("r/4 3 500 750\nlayout 0\na 300\n~ 50\nb 400\n# Age: 7\n")
    record = read_record(tmp_path / "r")
    np.testing.assert_allclose(record.signal, wfdb.rdrecord(tmp_path / "r").p_signal, rtol=1e-6)
    assert (record.leads, record.age) == (("I", "II", "V1"), 7)
    assert list(list_records([tmp_path]).records) == ["r"]
    (tmp_path / "b.hea").unlink()
    with pytest.raises(EcgjaxError, match=r"r\.hea: its segment b\.hea is missing"):
        read_record(tmp_path / "r")


def test_edf_beside_other_signals(tmp_path):
    others = [("EEG Fpz-Cz", "uV", 500), ("SaO2", "%", 1), ("EMG chin", "uV", 1000)]
    write_edf(tmp_path / "r.edf", SIGNAL[:, 1:2], ["II"], others)
    record = read_record(tmp_path / "r.edf")
    assert record.leads == ("II",)
    assert_is_the_signal(record, 3e-4)
    assert all(name in " ".join(record.warnings) for name, _, _ in others)


@pytest.mark.parametrize(
    "syntax", ["DeflatedExplicitVRLittleEndian", "ExplicitVRBigEndian", "ImplicitVRLittleEndian"]
)
def test_dicom_in_any_syntax_and_without_a_suffix(tmp_path, syntax):
    write_dicom(tmp_path / "IM0001", SIGNAL, getattr(pydicom.uid, syntax))
    assert_is_the_signal(read_record(tmp_path / "IM0001"))
    assert list(list_records([tmp_path]).records) == ["IM0001"]


def test_muse_saved_again_or_altered(tmp_path):
    path, _ = written(tmp_path, "muse", SIGNAL)
    text = path.read_text("latin-1")
    path.write_text(text.replace("4.88", "4,88"), "utf-16")
    assert_is_the_signal(read_record(path), 0.0025)
    path.write_text(re.sub(r"CRC32>\d+", "CRC32>1", text, count=9))
    assert read_record(path).warnings == ("samples do not match the file's checksum in I",)


TIME = np.arange(len(SIGNAL)) / 500


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    ("variables", "flags"),
    [
        (dict(zip(LEADS, SIGNAL.T, strict=True)) | {"t": TIME}, {"units": "mV"}),
        ({"ecg_uV": SIGNAL[:, ::-1] * 1000, "Fs": 500, "lead_names": ",".join(LEADS[::-1])}, {}),
        (
            {"x": np.column_stack([TIME, SIGNAL / 1000]), "peaks": np.arange(9)},
            FLAGS | {"fs": None, "units": "V"},
        ),
        ({"ECG": np.rint(SIGNAL.T * 2000).astype(">i2")}, FLAGS | {"units": "0.5uV"}),
    ],
)
def test_variables_as_people_name_them(tmp_path, suffix, variables, flags):
    path = tmp_path / f"r.{suffix}"
    scipy.io.savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    record = read_record(path, **flags)
    assert_is_the_signal(record)
    assert (len(record.leads), record.warnings) == (12, ())


@pytest.mark.parametrize(
    ("variables", "flags", "message"),
    [
        ({"val": SIGNAL}, {}, "give --fs and --units and --leads, or put its .hea"),
        ({"a": SIGNAL, "fs": 500}, {"units": "mV"}, "names of its 12 leads; give --leads$"),
        (described(SIGNAL * 1000) | {"units": ""}, {}, "give --units$"),
        (described(SIGNAL) | {"units": "adu"}, {}, "'adu', are not a voltage"),
        (described(SIGNAL), {"fs": 250}, "states 500 Hz, unlike --fs"),
        (described(SIGNAL), {"units": "V"}, "states mV, unlike --units"),
        (described(SIGNAL), {"leads": LEADS[::-1]}, "lead I in the place of V6"),
        (described(SIGNAL[:, :8]), {}, "8 columns for 12 lead names"),
        ({"a": SIGNAL, "b": SIGNAL}, FLAGS, r"several signals \(a, b\)"),
        ({"a": np.stack([SIGNAL] * 3)}, FLAGS, "one record in each file"),
        ({"a": SIGNAL * 1j}, FLAGS, "no array of real numbers"),
    ],
)
def test_what_is_unknown_is_asked_for(tmp_path, variables, flags, message):
    scipy.io.savemat(tmp_path / "r.mat", variables)
    with pytest.raises(EcgjaxError, match=rf"r\.mat: .*{message}"):
        read_record(tmp_path / "r.mat", **flags)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda x: x * 1000, "implausible for mV"),
        (lambda x: x / 1000, "implausible for mV"),
        (lambda x: x * (np.arange(12) != 7), "flat or empty leads: V2"),
        (lambda x: x * np.where(np.arange(12) == 3, -1, 1), "limb leads contradict"),
        (lambda x: x[:, [0, 1, 2, 4, 3, 5, *range(6, 12)]], "limb leads contradict"),
        (lambda x: np.where(np.eye(*x.shape) * (np.arange(12) == 1), np.inf, x), "missing in II"),
    ],
)
def test_doubtful_signals_give_one_warning(tmp_path, change, warning):
    (found,) = read_record(written(tmp_path, "npz", change(SIGNAL))[0]).warnings
    assert warning in found


def test_a_mat_file_is_not_taken_for_part_of_a_namesake(tmp_path):
    written(tmp_path, "wfdb", -SIGNAL)
    assert_is_the_signal(read_record(written(tmp_path, "mat5", SIGNAL)[0]))


def test_a_folder_of_formats_among_notes_and_tables(cli, runs, tmp_path):
    kinds = ["csv", "dicom", "edf", "mat73", "muse", "npz"]
    for kind in kinds:
        path, _ = written(tmp_path / "data", kind, SIGNAL)
        path.rename(path.with_stem(kind))
    others = {
        "labels.csv": "file,label\n" + "".join(f"{p.name},RBBB\n" for p in path.parent.iterdir()),
        "truth.csv": "id,AF,PVC\n" + "".join(f"{number},0,1\n" for number in range(99)),
        "codes.csv": "Dx,code,PTB,CPSC\n" + "abnormal ECG,164889003,15,1221\n" * 99,
        "notes.txt": "Recorded in 2021\n",
        "study.xml": "<Study/>",
    }
    for name, text in others.items():
        (path.parent / name).write_text(text)
    assert "6 scored" in cli("evaluate", runs[0], "--data", path.parent, "--out", tmp_path).out
    assert [row["record"] for row in read_csv(tmp_path / "predictions.csv")] == kinds
    assert not (tmp_path / "skipped.csv").exists()


@pytest.mark.parametrize(
    ("kind", "package"), [("edf", "edfio"), ("mat73", "h5py"), ("dicom", "pydicom")]
)
def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch, kind, package):
    path, _ = written(tmp_path, kind, SIGNAL)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(EcgjaxError, match=r"pip install 'ecgjax\[formats\]'"):
        read_record(path)
