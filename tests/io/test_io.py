import numpy as np
import pytest
import wfdb
from helpers import LEADS, counts, write_challenge, write_cpsc

from ecgjax import EcgjaxError, Record, read_record
from ecgjax.io.labels._csv_table import read_reference


def write_dat(folder, fmt="16", units=("mV", "mV")):
    samples = counts(leads=2) // 8
    wfdb.wrsamp(
        "r", 360, list(units), ["V5", "MLII"], d_signal=samples.astype(int), fmt=[fmt] * 2,
        adc_gain=[200, 50.5], baseline=[10, -3], write_dir=str(folder),
    )  # fmt: skip
    return folder / "r.hea"


@pytest.mark.parametrize("fmt", ["16", "212", "80", "24", "32", "516"])
def test_dat_formats_match_wfdb(tmp_path, fmt):
    write_dat(tmp_path, fmt)
    expected = wfdb.rdrecord(tmp_path / "r").p_signal
    for name in ("r", "r.hea", "r.dat"):
        record = read_record(tmp_path / name)
        np.testing.assert_allclose(record.signal, expected, rtol=1e-6)
    assert (record.fs, record.leads, record.warnings) == (360, ("V5", "MLII"), ())
    assert record.signal.dtype == np.float32


@pytest.mark.parametrize(
    ("form", "per_count"),
    [
        ({"first_line": "A.mat 12 500 1000 05-Feb-2020 11:39:16"}, 1e-3),
        ({"first_line": "A\t12  500.0 1000 11:39:16 05/02/2020"}, 1e-3),
        ({"first_line": "A 12 500/1000(0)"}, 1e-3),
        ({"gain": "1000/mv"}, 1e-3),
        ({"gain": "1000.0(0)/mV"}, 1e-3),
        ({"gain": "1e3"}, 1e-3),
        ({"gain": "0"}, 1 / 200),
        ({"gain": "4880/mV"}, 1 / 4880),
        ({"gain": "2/uV"}, 5e-4),
        ({"gain": "2/\N{MICRO SIGN}V"}, 5e-4),
        ({"gain": "100000/V"}, 1e-2),
        ({"mat": "5"}, 1e-3),
        ({"leads": [lead.upper() for lead in LEADS]}, 1e-3),
    ],
)
def test_challenge_header_forms(tmp_path, form, per_count):
    record = read_record(write_challenge(tmp_path, "A", counts(), **form))
    np.testing.assert_allclose(record.signal, counts() * per_count, rtol=1e-6)
    assert (record.fs, record.leads) == (500, LEADS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_headers_saved_on_windows(tmp_path, encoding):
    header = write_challenge(tmp_path, "A", counts(), comments=["#Hx: né", "#Dx: AF"])
    header.write_bytes(header.read_text().replace("\n", "\r\n").encode(encoding))
    record = read_record(header)
    assert (record.leads, record.labels) == (LEADS, ("AF",))


@pytest.mark.parametrize(
    ("comment", "field", "expected"),
    [
        ("#Dx: 164889003,,59118001,", "labels", ("164889003", "59118001")),
        ("# Dx: AF, I-AVB", "labels", ("AF", "I-AVB")),
        ("#Dx:", "labels", ()),
        ("#Dx: Unknown", "labels", ()),
        ("# Age: 74", "age", 74),
        ("#Age: 0", "age", 0),
        ("#Age: NaN", "age", None),
        ("#Age: -1", "age", None),
        ("#Age:", "age", None),
        ("#Age: 300", "age", 90),
        ("#Sex: Male", "sex", "male"),
        ("#Sex: female", "sex", "female"),
        ("#Sex: M", "sex", "male"),
        ("#Sex: 0", "sex", "male"),
        ("#Sex: 1", "sex", "female"),
        ("#Sex: NaN", "sex", None),
        ("# 72 F 750 1629 x1", "age", 72),
        ("#Patient: p7", "patient", "p7"),
        ("#Patient: Unknown", "patient", None),
    ],
)
def test_comments(tmp_path, comment, field, expected):
    record = read_record(write_challenge(tmp_path, "A", counts(), comments=[comment]))
    assert getattr(record, field) == expected


@pytest.mark.parametrize(
    ("fields", "name"),
    [("16 0 nan NaN 0 II", "II"), ("16 0.0 5.0 0 0 II", "II"), ("16 0 0 0 0 1", "1"), ("II", "II")],
)
def test_loose_signal_lines(tmp_path, fields, name):
    header = write_challenge(tmp_path, "A", counts(leads=1), leads=["II"])
    header.write_text(f"A 1 500 1000\nA.mat 16+24 1000/mV {fields}\n")
    record = read_record(header)
    np.testing.assert_allclose(record.signal, counts(leads=1) / 1000, rtol=1e-6)
    assert record.leads == (name,)


def test_a_renamed_pair_of_files(tmp_path):
    expected = read_record(write_dat(tmp_path)).signal
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new name.1"))
    np.testing.assert_array_equal(read_record(tmp_path / "new name.1").signal, expected)


def test_a_single_name_is_not_split_into_letters():
    record = Record(counts(leads=1), 500, "II", labels="AF")
    assert (record.leads, record.labels) == (("II",), ("AF",))


def test_invalid_samples_are_nan(tmp_path):
    samples = counts()
    samples[5, 3] = -32768
    signal = read_record(write_challenge(tmp_path, "A", samples)).signal
    assert np.argwhere(np.isnan(signal)).tolist() == [[5, 3]]


def test_other_channels_are_left_out_with_a_warning(tmp_path):
    record = read_record(write_dat(tmp_path, units=("mmHg", "mV")))
    assert record.leads == ("MLII",)
    assert "V5" in record.warnings[0]


def test_altered_samples_give_a_warning(tmp_path):
    header, samples = write_dat(tmp_path), tmp_path / "r.dat"
    samples.write_bytes(b"\x01\x20" + samples.read_bytes()[2:])
    assert "checksum in V5" in read_record(header).warnings[0]


def test_flags_fill_in_but_never_overrule(tmp_path):
    bare = write_challenge(
        tmp_path, "A", counts(leads=2), leads=["", ""], gain="1", first_line="A 2"
    )
    record = read_record(bare, fs=128, units="uV", leads=["ii", "V1"])
    assert (record.fs, record.leads) == (128, ("II", "V1"))
    np.testing.assert_allclose(record.signal, counts(leads=2) / 1000, rtol=1e-6)

    full = write_challenge(tmp_path, "B", counts())
    assert read_record(full, 500, "mv", LEADS).leads == LEADS
    for flag, value in (("fs", 250), ("units", "uV"), ("leads", LEADS[::-1]), ("leads", ["I"])):
        with pytest.raises(EcgjaxError, match=f"B.hea: the header states .*--{flag}"):
            read_record(full, **{flag: value})


def test_original_cpsc_with_its_reference(tmp_path):
    path = write_cpsc(tmp_path, "A0043", counts() / 1000, age=np.nan, sex="Female")
    (tmp_path / "REFERENCE.csv").write_text("Recording,First_label,Second_label\nA0043,2,5\n")
    record = read_record(path)
    np.testing.assert_allclose(record.signal, counts() / 1000, rtol=1e-6)
    assert (record.fs, record.leads, record.age, record.sex) == (500, LEADS, None, "female")
    assert record.labels == ("AF", "RBBB")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1000\nA.mat 16+24 100", "100", "line 1 is not a WFDB record line"),
        ("A 12", "A 13", "announces 13 signals and describes 12"),
        ("500 1000", "500 2000", "shape"),
        ("500 1000", "0 1000", "rate is 0 Hz"),
        ("A.mat", "../A.mat", "outside its folder"),
        ("A.mat", "A.dat", "A.dat is missing"),
        ("1000/mV", "1,000/mV", "line 2 is not a WFDB signal line"),
        ("/mV", "/mmHg", "must be in V, mV or uV"),
        ("16+24", "17", "not a WFDB format"),
    ],
)
def test_damaged_headers_name_file_and_cause(tmp_path, old, new, message):
    header = write_challenge(tmp_path, "A", counts())
    header.write_text(header.read_text().replace(old, new))
    with pytest.raises(EcgjaxError, match=f"A.hea: .*{message}"):
        read_record(header)


@pytest.mark.parametrize("kind", ["challenge", "dat", "cpsc"])
def test_a_cut_file_is_refused_and_an_altered_one_never_crashes(tmp_path, kind):
    path = {
        "challenge": lambda: write_challenge(tmp_path, "A", counts()),
        "dat": lambda: write_dat(tmp_path, "212"),
        "cpsc": lambda: write_cpsc(tmp_path, "A", counts() / 1000),
    }[kind]()
    rng = np.random.default_rng(0)
    for file in sorted(tmp_path.iterdir()):
        whole = file.read_bytes()
        for length in (0, 10, len(whole) // 4):
            file.write_bytes(whole[:length])
            with pytest.raises(EcgjaxError, match=path.name):
                read_record(path)
        for _ in range(60 if file.suffix == ".hea" else 0):
            altered = bytearray(whole)
            altered[rng.integers(len(whole))] = rng.choice(list(b"09-. /x\n\0\xff"))
            file.write_bytes(altered)
            try:
                assert isinstance(read_record(path), Record)
            except EcgjaxError as error:
                assert path.name in str(error)
        file.write_bytes(whole)


@pytest.mark.parametrize(
    "content",
    [
        b"Recording,First_label,Second_label,Third_label\nA1,5,,\nA2,2,5,\n",
        b"\xef\xbb\xbfRecording,First_label,Second_label\r\nA1,5.0,NaN\r\n,,\r\nA2,2.0,5.0\r\n",
        "Recording\tFirst_label\tSecond_label\nA1\t5\nA2\t2\t5\n".encode("utf-16"),
        b"sep=;\nMy labels\n\nRecording;First_label;Second_label\nA1;5,0;\nA2;2,0;5,0\n",
        b",Second_label,age,Recording,First_label\n0,,7,A1,5\n1,5,3,A2,2\n",
        b"File,Rhythm\nA1,5\nA2,2|5\n",
        b"A1,5E+00\nA2,2,5\n",
        b'record,labels\nA1.mat, RBBB\nA2.mat,"AF,RBBB"\n',
    ],
)
def test_references_as_people_save_them(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content)
    rows = read_reference(tmp_path / "r.csv").rows
    assert {name: row.labels for name, row in rows.items()} == {
        "A1": ("RBBB",),
        "A2": ("AF", "RBBB"),
    }


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A1,0", "line 2 has label 0"),
        ("A1,1.65E+08", "line 2 has label 1.65E"),
        ("A1,10", "line 2 has label 10"),
        ("A1,1\nA1,2", "line 3 gives A1 other labels"),
        (",1", "line 2 names no record"),
        ("", "lists no records"),
    ],
)
def test_bad_references(tmp_path, rows, message):
    (tmp_path / "r.csv").write_text(f"Recording,First_label\n{rows}\n")
    with pytest.raises(EcgjaxError, match=f"r.csv: {message}"):
        read_reference(tmp_path / "r.csv")
