import gc
import json
import os
import shutil
import sys
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds
from helpers import LEADS, counts, read_csv, read_json, snapshot, write_challenge, write_cpsc

from ecgjax import Record
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._recipes import load_card
from ecgjax.data import _prepare
from ecgjax.data._dataset import open_dataset
from ecgjax.data._source import SHARD, Source, write_source
from ecgjax.io._folders import list_records
from ecgjax.io._record import fingerprint


def prepared(*folders, reference=None, **settings):
    listing, raw = list_records(folders), Preprocess(band_hz=(0, 0), **settings)
    return open_dataset(listing, load_card("cpsc2018"), raw, Hints(), reference)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    for number in (1, 2, 10):
        write_challenge(
            tmp_path / "in" / "deep", f"A{number}", counts(number), comments=["#Dx: AF"]
        )
    return tmp_path / "in"


def test_the_source_is_tfds_without_tensorflow(folder):
    dataset = prepared(folder)
    assert list(dataset.entries) == ["A1", "A2", "A10"]
    source = tfds.builder_from_directory(dataset.source.folder).as_data_source("records")
    assert (len(source), source[2]["id"]) == (3, b"A10")
    np.testing.assert_allclose(source[2]["signal"], counts(10) / 1000, rtol=1e-6)
    assert "tensorflow" not in sys.modules


def test_it_is_prepared_once(folder, monkeypatch):
    first = prepared(folder)
    monkeypatch.delattr(_prepare, "_build")
    assert prepared(folder, slice_length=64).entries == first.entries


def test_it_is_rebuilt_when_files_or_settings_change(folder):
    prepared(folder)
    file = folder / "deep" / "A2.mat"
    before = file.stat()
    file.write_bytes(
        write_challenge(folder.parent, "B", counts(7)).with_suffix(".mat").read_bytes()
    )
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_allclose(prepared(folder).read("A2")[0], counts(7) / 1000, rtol=1e-6)

    write_challenge(folder, "A3", counts(3))
    assert "A3" in prepared(folder).entries
    assert prepared(folder, fs=250).read("A1")[0].shape == (500, 12)
    assert prepared(folder, leads=("II",)).read("A1")[0].shape == (1000, 1)


@pytest.mark.parametrize("name", [SHARD, "index.json", "features.json"])
def test_a_damaged_cache_is_rebuilt(folder, name):
    (prepared(folder).source.folder / name).write_bytes(b"{")
    np.testing.assert_allclose(prepared(folder).read("A1")[0], counts(1) / 1000, rtol=1e-6)


def test_a_rebuild_leaves_what_another_job_reads(folder):
    before = prepared(folder)
    write_challenge(folder, "A0", counts(0))
    assert prepared(folder).source.folder != before.source.folder
    np.testing.assert_allclose(before.read("A1")[0], counts(1) / 1000, rtol=1e-6)


def test_a_copy_with_other_modes_finds_it_in_a_read_only_cache(folder, tmp_path, monkeypatch):
    (folder / "broken.hea").write_text("broken 12")
    monkeypatch.setenv("ECGJAX_CACHE", str(shared := tmp_path / "shared"))
    first = prepared(folder)
    copy = shutil.copytree(folder, tmp_path / "elsewhere/copy", copy_function=shutil.copy)
    (copy / "deep/A1.mat").chmod(0o400)
    (copy / "labels.csv").write_text("record,labels\nA1,PVC\n")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(os, "access", lambda path, _: path != shared)
    monkeypatch.delattr(_prepare, "_build")
    before, second = snapshot(shared), prepared(copy)
    assert second.source.folder == first.source.folder
    assert second.labels["A1"] == ("PVC",)
    assert second.skipped[0].reason.startswith(str(copy))
    assert snapshot(shared) == before


def test_what_an_earlier_release_prepared_is_used(folder, monkeypatch):
    listing, raw = list_records([folder]), Preprocess(band_hz=(0, 0))
    facts = [
        1,
        str(folder),
        raw.model_dump(include={"leads", "fs", "band_hz"}),
        Hints().model_dump(),
    ]
    made = prepared(folder).source.folder
    place = made.rename(made.with_name(sha256(json.dumps(facts).encode()).hexdigest()[:20]))
    index = read_json(place / "index.json") | {"stamp": listing.stamp}
    del index["folders"]
    (place / "index.json").write_text(json.dumps(index))
    monkeypatch.delattr(_prepare, "_build")
    assert prepared(folder).source.folder == place


@pytest.mark.slow
def test_cleaning_and_eviction_spare_what_is_in_use(cli, folder, tmp_path, monkeypatch):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    (download := tmp_path / "cache/databases/mine").mkdir(parents=True)
    in_use, old, idle = (
        prepared(folder),
        *(prepared(folder, fs=fs).source.folder for fs in (99, 98)),
    )
    gc.collect()
    for entry in (in_use.source.folder, old):
        os.utime(entry, (0, 0))
    prepared(folder, fs=97)
    assert not old.exists()
    assert "can be freed" in cli("data", "clean", "--list").out
    cli("data", "clean", "--days", "1")
    assert idle.exists()
    cli("data", "clean")
    assert [path.exists() for path in (in_use.source.folder, idle, download)] == [True, False, True]
    cli("data", "clean", "--all")
    assert not download.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_file_names_that_are_not_utf8(folder):
    write_cpsc(folder, os.fsdecode(b"\xd0\xc4\xb5"), counts() / 1000)
    (folder / os.fsdecode(b"\xff.hea")).touch()
    dataset = prepared(folder)
    assert (len(dataset.entries), dataset.skipped[0].record) == (4, "\\xff")


@pytest.mark.slow
def test_workers_give_the_same_source(simulated, tmp_path, monkeypatch):
    alone = prepared(simulated)
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path))
    monkeypatch.setattr("ecgjax.data._parallel._PARALLEL_FROM", 1)
    monkeypatch.setattr("ecgjax.data._parallel._MAX_CHUNK_RECORDS", 3)
    together = prepared(simulated)
    assert together.source.folder != alone.source.folder
    assert list(together.entries.items()) == list(alone.entries.items())
    for name in alone.entries:
        np.testing.assert_array_equal(together.read(name)[0], alone.read(name)[0])


def test_every_unusable_record_is_named(folder):
    write_challenge(folder, "cut", counts()).with_suffix(".mat").write_bytes(b"0" * 30)
    write_challenge(folder, "headless", counts()).unlink()
    write_challenge(folder, "narrow", counts(leads=2), leads=LEADS[:2])
    (folder / "dangling.hea").symlink_to("nowhere")
    (folder / "._A1.hea").write_bytes(b"macOS leaves these")
    (folder / "loop").symlink_to(folder)
    (folder / "REFERENCE.csv").write_text("Recording,First_label\nabsent,1\n")
    for _ in ("built", "cached"):
        dataset = prepared(folder)
        assert list(dataset.entries) == ["A1", "A2", "A10"]
        assert [s.record for s in dataset.skipped] == [
            "cut",
            "dangling",
            "headless",
            "narrow",
            "absent",
        ]


def test_namesakes_in_two_folders_keep_their_own_labels(tmp_path):
    for label, side in enumerate("ab", 1):
        write_cpsc(tmp_path / side, "A1", counts(label) / 1000)
        (tmp_path / side / "REFERENCE.csv").write_text(f"A1,{label}\n")
    assert prepared(tmp_path, tmp_path / "a").classes == {"a/A1": (0,), "b/A1": (1,)}


def test_one_reference_serves_all_folders_and_is_read_afresh(tmp_path):
    write_cpsc(tmp_path / "TrainingSet1", "A1", counts(1) / 1000)
    write_cpsc(tmp_path / "TrainingSet3", "A2", counts(2) / 1000)
    for label in (3, 4):
        (tmp_path / "TrainingSet3" / "REFERENCE.csv").write_text(f"A1,{label}\nA2,9\n")
        assert prepared(tmp_path).classes == {"A1": (label - 1,), "A2": (8,)}


def test_a_given_reference_replaces_the_headers_labels(folder, tmp_path):
    (tmp_path / "mine.csv").write_text("A1,5\n")
    dataset = prepared(folder, reference=tmp_path / "mine.csv")
    assert dataset.classes == {"A1": (4,), "A2": (), "A10": ()}


def test_fingerprints_see_through_gain_and_lead_order():
    original = fingerprint(Record(counts(), 500, LEADS))
    assert fingerprint(Record(counts()[:, ::-1] / 4880, 500, LEADS[::-1])) == original
    assert fingerprint(Record(counts(1), 500, LEADS)) != original


def test_fingerprints_never_change():
    """Stored runs hold their records' fingerprints."""
    signal = np.arange(40).reshape(20, 2) ** 2 % 7
    assert fingerprint(Record(signal, 500, ["II", "I"])) == "6c9503090fb509879f58"


def test_skipped_records_are_counted_by_cause_and_listed_in_a_file(cli, folder):
    for number in range(30):
        write_challenge(folder, f"lost{number}", counts()).with_suffix(".mat").unlink()
        write_challenge(folder, f"odd{number}", counts(number), comments=[f"#Dx: rare{number}"])
    write_challenge(folder, "narrow", counts(leads=2), leads=LEADS[:2])
    _, *causes, last = cli("data", "prepare", "demo", "--data", folder).out.splitlines()
    assert [line.split()[0] for line in causes] == ["30", "30", "1"]
    assert len(read_csv(Path(last.removeprefix("All are listed in ")))) == 61


def test_reading_straight_from_the_file_gives_what_the_library_does(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    lengths = [1, 2, *range(16_340, 16_380), *rng.integers(1, 70_000, 40)]  # around a block's size
    signals = {f"r{place}": rng.random((n, 1), np.float32) for place, n in enumerate(lengths)}
    signals["flat"] = np.zeros((999, 1), np.float32)
    write_source(tmp_path, signals.items(), 1)
    source = Source(tmp_path, list(signals))
    for _ in range(2):
        np.testing.assert_equal({name: source.read_unchecked(name) for name in signals}, signals)
        monkeypatch.setattr(source, "_records", None)


def clinic(tmp_path, titles, *cells):
    """Twelve records, and a labels.csv whose rows cycle through `cells`."""
    for number in range(12):
        write_challenge(tmp_path / "clinic", f"r{number}", counts(number), comments=[])
    rows = [f"r{number},{cells[number % len(cells)]}" for number in range(12)]
    (tmp_path / "clinic/labels.csv").write_text("\n".join([f"record,{titles}", *rows]))
    return tmp_path / "clinic"


UNCLEAR = "finding,site,age", "AF,north,50", "SR,south,60", "SR,north,70"
AGE, EF = "--set=regression.targets=[age]", "--set=regression.targets=[ef]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        (UNCLEAR, [], "--label-column"),
        (UNCLEAR, ["--label-column=findng"], "did you mean"),
        (UNCLEAR, ["--reference=absent.csv"], "absent.csv"),
        (("labels", "AF"), [], "only the label AF"),
        (("labels", "x", "y"), ["--set=data.card=cpsc2018"], "none is labelled"),
        (("labels", "AF", "SR"), ["--set=data.card=mitdb"], "does not label records"),
        (("labels", "AF", "SR"), ["--set=preprocess.leads=[V9]"], "no usable records among"),
        (("labels", "AF", "SR"), [EF], "ef"),
        (("labels,ef", "AF,50"), [EF], "no two different values"),
        (UNCLEAR, [AGE, "--label-column=finding"], "drop one of them"),
        (("labels", "AF", "SR"), ["--set=train.class_weights=[1,2,3]"], "3 numbers for the 2"),
        (("labels,split", "AF,train", "SR,tset"), [], "'tset'"),
        (("labels,patient", "AF,p", "SR,p"), [], "the patient 'p'"),
    ],
)
def test_data_check_ends_with_the_error_that_stops_training(cli, tmp_path, table, flags, words):
    data = clinic(tmp_path, *table)
    error = cli.fails("train", "custom", "--data", data, "--out", tmp_path / "run", *flags)
    assert words in error
    for form in ([], ["--json"]):
        assert cli("data", "check", data, *flags, *form, code=2).err.endswith(error)


def test_data_check_only_warns_of_a_test_set(cli, tmp_path):
    data = clinic(tmp_path, "labels,split", "AF,test", "SR,test")
    assert "too few for training" in cli("data", "check", data).err


def test_data_check_needs_clear_label_columns_only_for_classes(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    data = clinic(tmp_path, *UNCLEAR, "AF,south,")
    cli.fails("data", "check", data)  # and lists no classes
    assert "classes: AF (6), SR (6)" in cli("data", "check", data, "--label-column=finding").out
    assert "can use 9" in cli("data", "check", data, AGE).out
    assert not (tmp_path / "cache/prepared").exists()
