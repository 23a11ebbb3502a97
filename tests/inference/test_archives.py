"""`predict`, `measure` and `embed` on many files: batches, workers, and resuming."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import ROOT, ended, read_csv, started, wait_until

import ecgjax
from ecgjax._errors import EcgjaxError
from ecgjax.data import _parallel
from ecgjax.inference import _archive
from ecgjax.io._journal import journaled
from ecgjax.measurement import _many


@pytest.fixture
def folder(unseen, tmp_path):
    copy = shutil.copytree(unseen, tmp_path / "records")
    (copy / "broken.hea").write_text("not a header\n")
    return copy


def test_a_journal_keeps_the_rows_that_still_hold(tmp_path):
    files, out, asked = [tmp_path / f"{n}.csv" for n in range(6)], tmp_path / "out.csv", []
    for file in files:
        file.write_text("a")

    def run(job="job", stop_at=None):
        def compute(left):
            asked[:] = [int(file.stem) for file in left]
            for file in left:
                if file.stem == stop_at:
                    raise KeyboardInterrupt
                yield {"text": file.stem + file.read_text()}

        with journaled(out, "reading", job, files, compute) as rows:
            return [row["text"] for row in rows()]

    with pytest.raises(KeyboardInterrupt):
        run(stop_at="4")
    journal = tmp_path / "out.csv.partial"
    whole = journal.read_bytes()
    with pytest.raises(EcgjaxError, match="partial: is from another model"):
        run("other")
    for cut in range(0, len(whole) + 1, 7):  # wherever a kill ends it
        journal.write_bytes(whole[:cut])
        assert run() == [f"{n}a" for n in range(6)]
        assert asked[0] == max(whole[:cut].count(b"\n") - 1, 0)
        assert not journal.exists()
    journal.write_bytes(whole)
    files[2].write_text("changed")
    assert (run()[2], asked) == ("2changed", [2, 3, 4, 5])


@pytest.mark.parametrize("changed", ["labels.csv", "inner/b.dat"])
def test_a_journal_notices_a_changed_table_or_signal_file(tmp_path, changed):
    (tmp_path / "inner").mkdir()
    for name in ("labels.csv", "inner/a.hea", "inner/b.hea", "inner/b.dat"):
        (tmp_path / name).write_text("old")
    files, out = sorted(tmp_path.glob("inner/*.hea")), tmp_path / "out.csv"

    def journal(text):
        return journaled(out, "reading", "job", files, lambda left: [{text: 1}] * len(left))

    with pytest.raises(KeyboardInterrupt), journal("old"):
        raise KeyboardInterrupt
    (tmp_path / changed).write_text("newer")
    with journal("new") as rows:
        assert list(rows()) == [{"new" if changed == "labels.csv" else "old": 1}, {"new": 1}]


def test_a_journal_of_format_1_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("ecgjax.io._journal.__version__", "sample")
    shutil.copy(ROOT / "tests/stored/journal_v1/out.csv.partial", tmp_path)
    files = [Path("gone/a.hea"), Path("gone/b.hea")]

    def compute(left):
        return ({"text": file.stem} for file in left)

    with journaled(tmp_path / "out.csv", "reading", "job", files, compute) as rows:
        assert [row["text"] for row in rows()] == ["first", "b"]


def test_batches_and_workers_give_each_files_own_prediction(cli, runs, folder, monkeypatch):
    monkeypatch.setattr(_many, "_FILES_PER_WORKER", 5)
    monkeypatch.setattr(_archive, "_HELD_RECORDS", 7)
    monkeypatch.setattr("ecgjax.cli._rows._MAX_INDENTED", 3)
    out, predictor = folder.parent / "new/out.csv", ecgjax.load(*runs)
    said = cli("predict", *runs, folder, "--json", f"--out={out}", code=2)
    assert "broken.hea" in said.err.splitlines()[-1]
    rows = json.loads(said.out)
    assert len(rows) == 22
    for row, line in zip(rows, read_csv(out), strict=True):
        assert (line["file"], line["error"]) == (row["file"], row.get("error", ""))
        if "broken" not in row["file"]:
            alone = predictor.answer(ecgjax.read_record(row["file"]))
            assert row["probabilities"] == pytest.approx(alone["probabilities"], abs=1e-5)
            assert (line["prediction"], row["quality"]) == (alone["prediction"], alone["quality"])
            assert float(line["AF"]) == row["probabilities"]["AF"]
    before = out.read_text()
    assert not cli("predict", *runs, folder / "broken.hea", f"--out={out}", code=2).out
    assert out.read_text() == before
    assert [path.name for path in out.parent.iterdir()] == ["out.csv"]


def test_workers_that_started_ahead_end_with_a_refusal(cli, folder, monkeypatch):
    monkeypatch.setattr(_many, "_FILES_PER_WORKER", 5)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    workers, make = [], _parallel._pool

    def pool(*arguments):
        made = make(*arguments)
        workers.append(psutil.Process(made.submit(os.getpid).result()))
        return made

    monkeypatch.setattr(_parallel, "_pool", pool)
    assert "mistyped" in cli.fails("predict", folder.parent / "mistyped", folder)
    assert [len(x) for x in psutil.wait_procs(workers, 5)] == [1, 0]


@pytest.mark.parametrize("command", ["predict", "measure", "embed"])
def test_ctrl_c_loses_no_row(cli, runs, folder, monkeypatch, command):
    suffix = {"predict": "jsonl", "measure": "csv", "embed": "npz"}[command]
    whole, resumed = (folder.parent / f"{name}.{suffix}" for name in ("whole", "resumed"))
    arguments = command, *runs[: command != "measure"], folder
    monkeypatch.setattr(_archive, "_HELD_RECORDS", 4)
    cli(*arguments, f"--out={whole}", code=2)
    read_all, counts = _many.read_all, []

    def interrupted(files, *rest):
        counts.append(len(files))
        for number, row in enumerate(read_all(files, *rest)):
            if (len(counts), number) == (1, 8):
                raise KeyboardInterrupt
            yield row

    monkeypatch.setattr(_many, "read_all", interrupted)
    assert "has 8 of 22 records" in cli(*arguments, f"--out={resumed}", code=130).err
    assert not resumed.exists()
    assert "broken.hea" in cli(*arguments, f"--out={resumed}", code=2).err
    assert counts == [22, 14]
    if command == "embed":
        np.testing.assert_equal(dict(np.load(resumed)), dict(np.load(whole)))
    else:
        assert resumed.read_text() == whole.read_text()


@pytest.mark.slow
@pytest.mark.realdata
def test_a_killed_command_leaves_no_worker_and_resumes(real, tmp_path):
    files, out = sorted((real / "ptbxl").rglob("*.hea"))[:200], tmp_path / "out.csv"
    journal, arguments = tmp_path / "out.csv.partial", ("measure", *files, f"--out={out}")
    with started(*arguments, devices=1) as process:
        wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 70, process)
        workers = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGKILL)
        ended(process, -9)  # which waits for the workers too, as they share its pipes
    assert all(
        not x.is_running() or x.status() == "zombie" for x in psutil.wait_procs(workers, 5)[1]
    )
    with started(*arguments, devices=1) as process:
        assert "resuming after" in ended(process)[1]
    assert [row["file"] for row in read_csv(out)] == list(map(str, files))
