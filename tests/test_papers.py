"""Runs the commands of docs/papers.md, as read from the page.

A section has the full protocol in an `sh` block, and its toy form with output in a `console`
block. A toy command is the full one with other data and more `--set`s, so one run tests both.
"""

import re
import shlex
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
from helpers import ROOT, read_csv, read_json

from ecgjax.cli._main import run
from ecgjax.config._recipes import load_card, load_recipe, shipped
from ecgjax.data import _download

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/papers.md").read_text()
SECTIONS = dict(re.findall(r"^##+ (.*?)\n(.*?)(?=^##|\Z)", PAGE, re.S | re.M))
SETUP = "Data for the toy forms"
DOWNLOAD = "ecgjax data download "


def block(section, language):
    """The section's code in that language, with continued lines joined."""
    code = "".join(re.findall(f"```{language}\n(.*?)```", SECTIONS[section], re.S))
    return re.sub(r"\\\n\s*", "", code)


def toy_commands(section):
    """Each command, with the lines of output that the page shows."""
    entries = re.split(r"^\$ ", block(section, "console"), flags=re.M)[1:]
    return [(lines[0], lines[1:]) for lines in map(str.splitlines, entries)]


def without_size(command):
    """The command's words, less its `--set`s and the folders of its `--data`."""
    pairs = pairwise(["", *shlex.split(command)])
    return [word for flag, word in pairs if "--set" not in (flag, word) and flag != "--data"]


def without_scores(text):
    """Counts stay. Scores depend on the CPU, and so does the best step."""
    return " ".join(re.sub(r"[-+]?\d+\.\d+|(?<=at step )\d+", "#", text).split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The folder of the toy forms, with their simulated patients."""
    folder = tmp_path_factory.mktemp("papers")
    command, shown = toy_commands(SETUP)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert run(shlex.split(command)[1:]) == 0
    assert shown[0].startswith(f"sim: {len(list(folder.glob('sim/*.hea')))} simulated records")
    return folder


@pytest.fixture(scope="module")
def _few(folder, real):
    """The rest of the setup, with local copies in place of the downloads."""
    for command, _ in toy_commands(SETUP)[1:]:
        if command.startswith(DOWNLOAD):
            name = command.removeprefix(DOWNLOAD)
            (folder / name).symlink_to(real / name)
        else:
            subprocess.run(["sh", "-c", command], cwd=folder, check=True)


@pytest.fixture
def toy(cli, folder, monkeypatch):
    """Runs a section's toy form, which must print what the page shows, apart from the scores."""
    monkeypatch.chdir(folder)

    def run_section(section):
        for command, shown in toy_commands(section):
            printed = without_scores(cli(*shlex.split(command)[1:]).out)
            assert shown
            assert [line for line in shown if without_scores(line) not in printed] == [], printed

    return run_section


def metrics_of(name):
    return read_json(Path("out", name, "metrics.json"))


@pytest.mark.parametrize("section", [title for title in SECTIONS if title != SETUP])
def test_a_toy_form_is_the_full_protocol_with_other_data_and_sizes(section):
    full = [line for line in block(section, "sh").splitlines() if not line.startswith(DOWNLOAD)]
    assert full
    assert "--set" not in "".join(full)
    assert [without_size(c) for c, _ in toy_commands(section)] == list(map(without_size, full))
    assert f'toy("{section}")' in Path(__file__).read_text(), "no test runs this section"


@pytest.mark.parametrize("name", sorted(set(re.findall(rf"{DOWNLOAD}(\S+)\n", PAGE))))
def test_a_download_has_a_source_and_fills_the_folder_that_is_read(cli, monkeypatch, name):
    calls = []
    monkeypatch.setattr(_download, "download_card", lambda *given: calls.append(given) or (0, 0))
    cli("data", "download", name)
    assert calls == [(name, load_card(name), Path(name))]
    assert load_card(name).download
    assert f"--data {name} " in PAGE


def test_the_recipes_and_settings_in_the_prose_load():
    assert set(re.findall(r"^```(\w+)", PAGE, re.M)) == {"sh", "console"}
    for section, text in SECTIONS.items():
        for name in re.findall(r"`((?:cpsc2018|ccdd|mitdb|hefei|claims)_\w+)`", text):
            assert name in shipped("configs")
            load_recipe(name)
        for setting in re.findall(r"`--set (\S+)`", text):
            load_recipe(toy_commands(section)[0][0].split()[2], [setting])


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_a_script_is_its_command(command):
    assert f"`python {command}.py`" in PAGE
    printed = subprocess.check_output([sys.executable, f"{command}.py", "--help"], cwd=ROOT)
    assert f"ecgjax {command}" in re.sub(r"\x1b\[[\d;]*m", "", printed.decode())


def test_dse_resnet(toy):
    toy("DSE-ResNet")
    trials = read_csv(Path("runs/dse/results.csv"))
    assert len(trials) == 20
    assert [int(trial["row"]) for trial in trials if trial["status"] == "kept"] == [*range(1, 11)]
    metrics = metrics_of("dse")
    assert (len(metrics["members"]), metrics["trained_on"]) == (10, [])
    assert len(read_csv(Path("out/dse/answers.csv"))) == metrics["n"]


def test_lead_redundancy(toy):
    toy("Lead redundancy")
    trials = read_csv(Path("runs/leads/results.csv"))
    assert [trial["erased"] for trial in trials] == ["", "aVL"]
    assert all(0 <= float(trial["macro_f1"]) <= 1 for trial in trials)


def test_lead_cnn(toy):
    toy("Lead CNN")
    screening = metrics_of("lcnn")["screening"]
    assert (screening["normal"], len(screening["operating_points"])) == ("Normal", 5)


@pytest.mark.realdata
@pytest.mark.usefixtures("_few")
def test_heartbeat_cnn(toy):
    toy("HeartBeat-CNN")
    assert metrics_of("heartbeat")["accuracy"] > 0.9


@pytest.mark.realdata
@pytest.mark.usefixtures("_few")
def test_drsl(toy):
    toy("DRSL")
    metrics = metrics_of("drsl")
    assert list(metrics["per_class"]) == ["N", "S", "V", "F"]
    assert metrics["accuracy"] > 0.85


@pytest.mark.realdata
@pytest.mark.usefixtures("_few")
def test_lstm_denoiser(toy):
    toy("LSTM denoiser")
    rows = read_csv(Path("out/lstm/denoising.csv"))
    gains = [
        float(row["gain_db"])
        for row in rows
        if row["method"] == "runs/lstm" and row["input_snr_db"].startswith("-6")
    ]
    assert len(gains) == 8  # seven mixes and their mean
    assert min(gains) > 3


@pytest.mark.realdata
@pytest.mark.usefixtures("_few")
def test_beat_cnn(toy):
    toy("Beat CNN")
    metrics = metrics_of("beat_cnn")
    assert len(metrics["per_class"]) == 8
    assert metrics["accuracy"] > 0.9


def test_ecgnet(toy):
    toy("ECGNet")
    metrics = metrics_of("ecgnet")
    assert len(metrics["per_class"]) == 34
    assert metrics["macro_auc"] > 0.7


def test_the_claims(toy):
    toy("The papers' claims")
    assert len(list(Path("runs/claims").glob("trials/*"))) == 6
