"""The runs that come with the package. scripts/ship.py puts them there."""

from pathlib import Path

from ecgjax.config._schema import Kind
from ecgjax.runtime._storage import Place, location

FOLDER = Path(__file__).resolve().parents[1] / "pretrained"
SHIPPED: dict[Kind, str] = {  # what a command takes unless it is given a run
    "records": "ptbxl",
    "beats": "holter_beats",
    "denoising": "mitdb_denoiser",
}
FINDER, DELINEATOR, FORMER_BEATS = "holter_finder", "ludb_delineator", "mitdb_interpatient"
NAMES = (*SHIPPED.values(), FINDER, DELINEATOR, FORMER_BEATS)
_MARKS = ("run.json", "ensemble.json", "sweep.json", "checkpoints")


def is_run(path: Path) -> bool:
    """Whether it names a run or a sweep, be it ours, unfinished or damaged."""
    return any((run_folder(path) / name).exists() for name in _MARKS)


def run_folder(place: Place) -> Path:
    """A run of your own wins over ours of the same name. A folder of records does not."""
    path = location(place)
    if str(path) in NAMES and not any((path / name).exists() for name in _MARKS):
        return FOLDER / path
    return path
