"""The manual's examples and the notebooks run, and its reference is current."""

import re
import subprocess
import sys

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.config._validation import keys_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["pure_functions", "own_model", "fine_tuning", "outcome_study"])
def test_a_notebook_runs_and_comes_with_its_plots(name, tmp_path, monkeypatch):
    """Each asserts that its model learns."""
    for variable in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    path = ROOT / f"notebooks/{name}.ipynb"
    assert "image/png" in path.read_text()
    ran = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    assert "image/png" in nbformat.writes(ran)


@pytest.mark.parametrize("page", ["own-model", "python", "weights"])
def test_a_pages_examples_run_as_a_script(page, simulated, tmp_path):
    (tmp_path / "patients").symlink_to(simulated)
    blocks = re.findall("```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S)
    (tmp_path / "script.py").write_text("".join(blocks))
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    if page == "own-model":  # whose class that process alone defined
        record = next(simulated.glob("*.hea"))
        command = [sys.executable, "-m", "ecgjax", "predict", "runs/own", record, "--trust-code"]
        assert b"Prediction" in subprocess.check_output(command, cwd=tmp_path)


def test_the_reference_is_current_and_has_every_key():
    """In a process of its own, where no type checker has wrapped the functions."""
    program = "import reference as r; assert all(p.read_text() == t for p, t in r.pages().items())"
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT / "scripts", check=False)
    assert not result.returncode, "run python scripts/reference.py"
    keys = [*Card.model_fields, *(key for key in keys_of(Config) if "." in key)]
    text = "".join((ROOT / f"docs/reference/{page}.md").read_text() for page in ("keys", "cards"))
    assert [key for key in keys if f"`{key}`" not in text] == []
