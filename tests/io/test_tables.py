"""Label tables, Hefei's files and PTB-XL's layout."""

import csv
import json
import time

import numpy as np
import pytest
from helpers import LEADS, counts, write_challenge

from ecgjax import EcgjaxError, read_record
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._recipes import load_card
from ecgjax.data import _prepare
from ecgjax.data._dataset import open_dataset
from ecgjax.io._folders import list_records
from ecgjax.io.labels._csv_table import read_reference
from ecgjax.io.labels._ptbxl import read_ptbxl_table
from ecgjax.io.labels._table import Row, Wanted

EIGHT = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
PTBXL = """ecg_id,patient_id,age,sex,scp_codes,strat_fold
1,15.0,300.0,1,"{'SR': 0.0, 'IMI': 15.0, 'LVH': 100.0}",9
2,15.0,40.0,0,"{'AFIB': 0.0}",3
"""


def opened(*folders, card="custom", reference=None):
    return open_dataset(list_records(folders), load_card(card), Preprocess(), Hints(), reference)


def write_hefei(path, samples, leads=EIGHT):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, samples, "%g", header=" ".join(leads), comments="")
    return path


@pytest.mark.parametrize(
    "text",
    [
        "record,labels,patient,age,sex,split\na,AF;PVC,7,61,F,test\nb,0,,,,\n",
        "Split,Gender,Age,Patient ID,Diagnoses,File\n"
        'test,female,61.0,7.0,"AF, PVC",a.hea\n,?,NaN,,0.0,./b.mat\n',
        ",record,labels,subject,age,sex,split\n0,a,\"['AF', 'PVC']\",7,61,2,test\n"
        "1,b,[0],,,0,train\n",
        "record;AF;PVC;0;patient;age;sex;split\na;1;1;0;7;61,0;女;test\nb;0;0;1;;;;train\n",
    ],
)
def test_own_tables_as_people_write_them(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert read_reference(tmp_path / "t.csv", Wanted()).rows == {
        "a": Row(("AF", "PVC"), "7", 61, "female", "test"),
        "b": Row(("0",), split="train"),
    }


@pytest.mark.parametrize(
    "text",
    [
        "record,AF,notes,PVC\na,1,checked,0\nb,1,,1\n",
        "record,label_AF,label_PVC\na,yes,no\nb,True,1.0\n",
        "record,AF,PVC\na,1,\nb,1,1\n",
    ],
)
def test_a_column_for_each_label(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    table = read_reference(tmp_path / "t.csv", Wanted())
    assert [row.labels for row in table.rows.values()] == [("AF",), ("AF", "PVC")]
    assert ("AF, PVC, and not notes" in "".join(table.warnings)) == ("notes" in text)


def test_ones_and_zeros_are_never_taken_for_something_else(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("record,AF,PVC\na,1,0\nb,maybe,1\nc,0,0\n")
    with pytest.raises(EcgjaxError, match="line 3 has 'maybe' under AF"):
        read_reference(path, Wanted())
    for head in ("Recording,First_label,Second_label", "Recording,first,second"):
        path.write_text(f"{head}\na,1,\n")
        assert read_reference(path).rows["a"].labels == ("Normal",)


@pytest.mark.parametrize(
    ("label", "encoding", "tail"),
    [
        ("T波改变", "gbk", b""),
        ("男", "gbk", b""),
        ("fibrilação", "latin-1", b""),
        ("Écho", "latin-1", b""),
        ("心房颤动", "utf-8", b"# \xff"),
    ],
)
def test_labels_outside_unicode(tmp_path, label, encoding, tail):
    (tmp_path / "t.csv").write_bytes(f"record,labels\na,{label}\n".encode(encoding) + tail)
    assert read_reference(tmp_path / "t.csv").rows["a"].labels == (label,)


def test_ptbxls_table_saved_by_a_spreadsheet(tmp_path):
    original, saved = tmp_path / "a.csv", tmp_path / "b.csv"
    original.write_text(PTBXL)
    lines = [";".join(cells).replace(".0;", ",0;") for cells in csv.reader(PTBXL.splitlines())]
    saved.write_text("\n;;\n".join([lines[0].upper(), *lines[1:]]), "utf-8-sig")
    assert read_ptbxl_table(saved).rows == read_ptbxl_table(original).rows != {}


def test_what_a_table_leaves_in_doubt_is_said(tmp_path):
    (tmp_path / "t.csv").write_text("record,labels,age,sex\na,x,adult,1\n")
    warnings = " ".join(read_reference(tmp_path / "t.csv").warnings)
    assert "0 is read as male and 1 as female" in warnings
    assert "age is taken as unknown for adult" in warnings


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(["x/a", "y/a", "y/b", "y/c"]):
        place = tmp_path / "data" / name
        write_challenge(place.parent, place.name, counts(seed), comments=["#Dx: AF", "#Age: 30"])
    table = "record,labels,age\nx/a,10,70\ny\\a,9,\nb,9;ok,50\ngone,9,\n"
    (tmp_path / "data/labels.csv").write_text(table)
    return tmp_path / "data"


def test_labels_csv_decides_and_its_labels_become_classes(folder):
    dataset = opened(folder)
    assert list(dataset.card.classes) == ["9", "10", "ok"]
    assert dataset.classes == {"x/a": (1,), "y/a": (0,), "b": (0, 2), "c": ()}
    assert {name: e.age for name, e in dataset.entries.items()} == {
        "x/a": 70,
        "y/a": 30,
        "b": 50,
        "c": 30,
    }
    assert [(s.record, s.reason[-8:]) for s in dataset.left_out()] == [
        ("gone", "h record"),
        ("c", "no label"),
    ]


def test_a_table_above_the_data_gives_its_ages_but_not_its_labels(folder):
    dataset, record = opened(folder / "y", card="chapman"), read_record(folder / "y/b")
    assert (record.labels, record.age) == (("9", "ok"), 50)
    assert (dataset.labels["b"], dataset.entries["b"].age, dataset.skipped) == (("AF",), 50, [])
    assert "count only if --reference names it" in dataset.doubts([])[0]
    assert opened(folder / "y", reference=folder / "labels.csv").labels["b"] == ("9", "ok")


@pytest.mark.parametrize(
    "table",
    [
        "record,labels\nx/a,p;q\ny/a,None\nb,\n",
        "record,labels\nx/a,\"['p', 'q']\"\ny/a,[]\nb,nan\n",
        "record,p,q\nx/a,1,1\ny/a,0,0.0\nb,,\n",
    ],
)
def test_no_finding_is_a_negative_and_an_empty_cell_is_unlabelled(folder, table):
    (folder / "labels.csv").write_text(table)
    dataset = opened(folder, card="custom_multilabel")
    assert {name: dataset.classes[name] for name in dataset.usable()} == {"x/a": (0, 1), "y/a": ()}
    assert opened(folder).usable() == ["x/a"]


def test_a_name_that_two_records_share_labels_neither(folder):
    (folder / "labels.csv").write_text("record,labels\na,one\nb,two\nc,three\n")
    assert opened(folder).labels["x/a"] == ()
    assert (
        read_record(folder / "x/a").labels
        == opened(folder / "x", card="chapman").labels["a"]
        == ("AF",)
    )


def test_a_reference_replaces_labels_and_keeps_the_other_facts(folder, tmp_path):
    (tmp_path / "other.csv").write_text("record,labels\ndata/x/a,p\nc,q\n")
    dataset = opened(folder, reference=tmp_path / "other.csv")
    assert dataset.labels == {"x/a": ("p",), "y/a": (), "b": (), "c": ("q",)}
    assert dataset.entries["b"].age == 50


def test_an_unrelated_or_broken_labels_csv(folder):
    (folder / "labels.csv").write_text("AF,atrial fibrillation\n")
    dataset = opened(folder, card="cpsc2018")
    assert (len(dataset.usable()), dataset.skipped) == (4, [])
    assert "names none of the records" in dataset.doubts([])[0]

    (folder / "labels.csv").write_text("record,labels\nb,x\nb,y\n")
    assert "line 3 gives b other labels" in read_record(folder / "y/b").warnings[-1]
    with pytest.raises(EcgjaxError, match=r"labels\.csv: line 3"):
        opened(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "gbk"])
def test_hefei(tmp_path, encoding):
    samples = counts(leads=8)
    for side, seed in (("hf_round2_train", 0), ("testA", 1)):
        write_hefei(tmp_path / side / "1.txt", counts(seed, leads=8))
    (tmp_path / "hf_round2_train.txt").write_text(
        "1.txt\t85\tMALE\t心房颤动\tT波改变\r\n", encoding
    )
    (tmp_path / "README.txt").write_text("I am no record\n")
    record = read_record(tmp_path / "hf_round2_train/1.txt")
    np.testing.assert_allclose(record.signal, samples * 0.00488, rtol=1e-6)
    assert (record.fs, record.leads, record.age, record.sex) == (500, EIGHT, 85, "male")

    dataset = opened(tmp_path, card="hefei")
    named = {
        n: [list(dataset.card.classes)[c] for c in indices]
        for n, indices in dataset.classes.items()
    }
    assert (named, dataset.skipped) == (
        {"hf_round2_train/1": ["AF", "T change"], "testA/1": []},
        [],
    )
    assert dataset.usable() == ["hf_round2_train/1"]


def test_other_text_is_not_taken_for_hefeis(tmp_path):
    path = write_hefei(tmp_path / "a.txt", counts(leads=8) / 1000)
    with pytest.raises(EcgjaxError, match=r"a\.txt: .*give --fs and --units"):
        read_record(path)
    np.testing.assert_allclose(
        read_record(path, 250, "mV").signal, counts(leads=8) / 1000, rtol=1e-6
    )
    np.savetxt(path, counts(leads=8), "%d", "\t", header="\t".join(EIGHT), comments="")
    assert "is taken as Hefei's" in read_record(path).warnings[0]
    np.savetxt(path, counts(), "%d", header=" ".join(LEADS), comments="")
    with pytest.raises(EcgjaxError, match="give --fs and --units"):
        read_record(path)


def test_ptbxl_counts_each_record_once_and_knows_the_challenges_copies(tmp_path):
    for seed, name in enumerate(
        ["records100/00001_lr", "records500/00001_hr", "records100/00002_lr"]
    ):
        write_challenge((tmp_path / name).parent, (tmp_path / name).name, counts(seed))
    write_challenge(tmp_path / "g1", "HR00002", counts(5), comments=["#Dx: 164889003"])
    assert "without ptbxl_database.csv" in opened(tmp_path, card="ptbxl").doubts(["HR00002"])[-1]

    (tmp_path / "ptbxl_database.csv").write_text(PTBXL)
    dataset = opened(tmp_path, card="ptbxl")
    assert dataset.labels == {
        "00001_hr": ("LVH", "IMI", "SR"),
        "00002_lr": ("AFIB",),
        "HR00002": ("164889003",),
    }
    assert {entry.patient for entry in dataset.entries.values()} == {"ptbxl-15"}
    assert dataset.parts == {"00001_hr": "validation", "00002_lr": "train"}
    assert dataset.usable() == ["00001_hr"]
    assert "ptbxl_database" not in str(dataset.doubts(list(dataset.entries)))
    record = read_record(tmp_path / "records100/00001_lr")
    assert (record.age, record.sex, record.patient) == (90, "female", "ptbxl-15")

    (tmp_path / "ptbxl_database.csv").write_text(PTBXL[:-12])
    with pytest.raises(EcgjaxError, match=r"ptbxl_database\.csv: line 3"):
        opened(tmp_path, card="ptbxl")


@pytest.mark.parametrize(
    "text",
    [
        PTBXL,
        PTBXL.replace("\n", "\r\n"),
        PTBXL.replace("\n2,", "\n2.0,"),
        PTBXL + PTBXL.splitlines()[1].replace("300.0", "20"),
        PTBXL.replace("0.0, 'IMI'", "0.0,\n 'IMI'"),
    ],
)
def test_ptbxls_rows_on_demand_are_those_of_the_whole_table(tmp_path, text):
    (path := tmp_path / "ptbxl_database.csv").write_bytes(text.encode())
    rows = read_ptbxl_table(path, Wanted(on_demand=True)).rows
    assert (len(rows), dict(rows)) == (2, read_ptbxl_table(path).rows)


def test_a_broken_row_of_ptbxls_table_is_a_warning_of_its_record(tmp_path):
    (tmp_path / "ptbxl_database.csv").write_text(PTBXL[:-12])
    write_challenge(tmp_path, "00002_lr", counts())
    assert "ptbxl_database.csv: line 3" in read_record(tmp_path / "00002_lr").warnings[-1]


def test_the_merged_card_drops_short_and_ageless_records(tmp_path):
    for seed, (samples, age) in enumerate([(4000, "50"), (3999, "50"), (5000, "NaN")]):
        comments = ["#Dx: 164889003", f"#Age: {age}"]
        write_challenge(tmp_path / str(seed), f"A{seed}", counts(seed, samples), comments=comments)
    dataset = opened(*(tmp_path / side for side in "012"), card="merged")
    assert dataset.usable() == ["A0"]
    assert [item.reason[:12] for item in dataset.left_out()] == ["shorter than", "no valid age"]


def test_data_prepared_by_an_earlier_release_is_kept_unless_it_skipped_records(folder, monkeypatch):
    path = opened(folder).source.folder / "index.json"
    index = json.loads(path.read_text())
    del index["readers"]
    path.write_text(json.dumps(index))
    with monkeypatch.context() as patch:
        patch.delattr(_prepare, "_build")
        assert len(opened(folder).entries) == 4

    name = index["entries"].pop()["id"]
    index["skipped"] = [{"record": name, "reason": "lead III is missing (it has I, II)"}]
    path.write_text(json.dumps(index))
    assert name in opened(folder).entries


def test_an_error_stays_one_line_whatever_the_cell_holds(tmp_path):
    (path := tmp_path / "labels.csv").write_text(
        'exam_id,RBBB,AF\n1,0,1\n2,1,0\n3,"yes\n\x1b[2Jand no",0\n'
    )
    with pytest.raises(EcgjaxError) as caught:
        read_reference(path, Wanted())
    assert r"'yes\n\x1b[2Jand no' under RBBB" in str(caught.value)


def test_ids_that_were_saved_as_floats_are_whole(tmp_path):
    (path := tmp_path / "labels.csv").write_text("record,labels\n10.0,AF\n200.0,PVC\n")
    assert list(read_reference(path, Wanted()).rows) == ["10", "200"]


@pytest.mark.parametrize("quiet_s", [3, -1])
def test_a_table_is_found_as_soon_as_it_is_added(tmp_path, monkeypatch, quiet_s):
    monkeypatch.setattr("ecgjax.io.labels._of_record._QUIET_S", quiet_s)
    write_challenge(tmp_path, "a", counts(0, 50))
    assert read_record(tmp_path / "a.hea").labels == ()
    time.sleep(0.02 * (quiet_s < 0))  # a tick of the file system's clock
    (tmp_path / "labels.csv").write_text("record,label\na,AF\n")
    assert read_record(tmp_path / "a.hea").labels == ("AF",)
