"""The pretrained runs that ship with the package. scripts/ship.py puts them there."""

from pathlib import Path

from ecgjax.config._schema import Kind
from ecgjax.runtime._storage import Place, location

FOLDER = Path(__file__).resolve().parents[1] / "pretrained"
SHIPPED: dict[Kind, str] = {  # each kind's default, when a command is given no run
    "records": "ptbxl",
    "beats": "holter_beats",
    "denoising": "mitdb_denoiser",
}
FINDER, VENTRICULAR, DELINEATOR = "holter_finder", "holter_ventricular", "ludb_delineator"
# Earlier defaults for beats. A stream that began with one goes on with it.
FORMER_BEATS = ("mitdb_interpatient", "holter_beats/first_stage")
NAMES = (*SHIPPED.values(), FINDER, VENTRICULAR, DELINEATOR, FORMER_BEATS[0])
PACK_SUFFIX = ".ecgjax"
_RUN_FILES = ("run.json", "ensemble.json", "sweep.json", "checkpoints")


def is_run(path: Path) -> bool:
    """Whether `path` names a run or a sweep, even a shipped, unfinished or damaged one."""
    return is_pack(path) or any((run_folder(path) / name).exists() for name in _RUN_FILES)


def is_pack(path: Path) -> bool:
    return path.suffix == PACK_SUFFIX and not path.is_dir()


def run_folder(place: Place) -> Path:
    """The folder for a run's name. A local run shadows a shipped one; a data folder does not."""
    path = location(place)
    if str(path) in NAMES and not any((path / name).exists() for name in _RUN_FILES):
        return FOLDER / path
    return path
