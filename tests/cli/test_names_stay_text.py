"""Through every command that writes a table or a report."""

import csv
import re
import shutil

import pytest
from helpers import TINY, sets

from ecgjax.runs._shipped import FOLDER

NAME = "=1+1<script>"


def hostile_copy(source, folder):
    """Every record has the name before its own, and there is one that cannot be read."""
    folder.mkdir()
    for file in source.iterdir():
        shutil.copy(file, folder / f"{NAME}{file.name}")
    (folder / f"{NAME}.hea").write_text(NAME)
    return folder


@pytest.mark.parametrize(
    "command", ["evaluate", "leads", "sweep", "beats", "noise", "denoiser", "analyze"]
)
def test_formulas_and_markup(cli, runs, unseen, annotated, tmp_path, command):
    data, beats = hostile_copy(unseen, tmp_path / NAME), hostile_copy(annotated, tmp_path / "beats")
    shutil.copytree(annotated.with_name("nstdb"), tmp_path / "nstdb")
    short = sets("split.folds=2", "split.test=0.3", "train.steps=1", "sweep.factors.seed=[0]")
    arguments = {
        "evaluate": ["evaluate", runs[0], "--data", data],
        "leads": ["leads", runs[0], "--data", data],
        "sweep": ["sweep", *TINY, *short, "--data", data],
        "beats": ["evaluate", FOLDER / "mitdb_interpatient", "--data", beats],
        "noise": ["noise", FOLDER / "mitdb_interpatient", "--data", beats],
        "denoiser": ["evaluate", FOLDER / "mitdb_denoiser", "--data", beats],
        "analyze": ["analyze", beats / f"{NAME}r0.hea"],
    }
    cli(*arguments[command], "--out", tmp_path / "out")
    report = (tmp_path / "out/report.html").read_text()
    assert ("&lt;script&gt;" in report) == (command != "sweep")  # whose report names no record
    assert "<script" not in report
    cells = {
        cell
        for table in (tmp_path / "out").rglob("*.csv")
        for row in csv.reader(table.read_text().splitlines())
        for cell in row
    }
    assert cells
    assert not [cell for cell in cells if re.match(r"\s*[=+@]", cell)]
    if arguments[command][0] == "evaluate":
        assert f"'{NAME}" in cells
