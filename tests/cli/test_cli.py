import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import LEADS, ROOT, counts, write_challenge


def test_inspect(cli, tmp_path):
    samples = counts()
    samples[:, 2], samples[:4, 0] = 0, -32768
    header = write_challenge(tmp_path, "A", samples, comments=["#Age: 7", "#Dx: AF"])
    facts = json.loads(cli("inspect", header, "--json", "--plot", tmp_path / "a.png").out)
    assert (facts["fs"], facts["duration_s"], facts["age"], facts["labels"]) == (500, 2, 7, ["AF"])
    assert tuple(facts["leads"]) == LEADS
    assert facts["per_lead"][0]["missing"] == 4
    assert facts["per_lead"][1]["max_mv"] == pytest.approx(samples[:, 1].max() / 1000)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    result = cli("inspect", header)
    assert "2 s at 500 Hz" in result.out
    assert "flat or empty leads: III" in result.err


def test_data_commands(cli, tmp_path):
    assert "AFIB, GSVT, SB, SR" in cli("data", "list").out
    cli("data", "simulate", "--out", tmp_path, "--patients", 2)
    assert "not an empty folder" in cli.fails("data", "simulate", "--out", tmp_path)
    count = len(list(tmp_path.glob("*.hea")))
    (tmp_path / "empty.hea").touch()
    listing = cli("data", "prepare", "demo", "--data", tmp_path).out
    assert f"{count} records usable, 1 skipped" in listing
    assert "1 (empty): the header is empty" in listing


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "demo"], "--out"),
        (["train", "dmeo", "--out", "x"], "did you mean 'demo'"),
        (["evaluate", "x", "--out", "y", "--combine", "best"], "--combine"),
        (["inspect", "nothing.hea"], "nothing.hea: no such file"),
        (["inspect", __file__], "not in a format that we read"),
        (["inspect", __file__, "--units", "mmHg"], "V, mV or uV"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_usage_errors(cli, arguments, message):
    assert message in cli.fails(*arguments)


def test_the_script_says_one_line_and_no_library_adds_to_it(runs, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    for file in run.glob("checkpoints/best/**/d/*"):
        file.write_bytes(b"")
    command = [sys.executable, ROOT / "evaluate.py", run, "--out", tmp_path / "out"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch("error: .*damaged checkpoint.*\n", result.stderr)


@pytest.mark.slow
def test_labels_outside_the_terminals_encoding(tmp_path):
    header = write_challenge(tmp_path, "A", counts())
    (tmp_path / "labels.csv").write_text("record,labels\nA,心房颤动\n", "utf-8")
    program = [sys.executable, "-c", "from ecgjax.cli._main import main; main()", "inspect", header]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"\u5fc3" in subprocess.check_output(program, env=environment)


def test_help_and_import_do_not_load_jax():
    program = "import sys, ecgjax.cli._main as m; m.run(['--help']); sys.exit('jax' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert b"evaluate" in result.stdout
