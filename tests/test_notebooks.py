import subprocess
import sys

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


@pytest.mark.parametrize("name", ["pure_functions", "own_arrays"])
def test_it_runs(name, tmp_path, monkeypatch):
    """Each asserts that its model learns."""
    for variable in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)


def test_the_api_reference_is_current():
    """In a process of its own, where no type checker has wrapped the functions."""
    program = "import api; assert api.PAGE.read_text() == api.page(), 'run python scripts/api.py'"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT / "scripts", check=True)
