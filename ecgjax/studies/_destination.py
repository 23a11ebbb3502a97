"""Checking the output folder for a study of a trained run."""

from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax.evaluation._outputs import check_destination
from ecgjax.runs._members import SWEEP_FILE
from ecgjax.studies._ablation import ABLATION_FILE
from ecgjax.studies.leads._grid import GRID_FILE


def check_study_destination(out: Path) -> None:
    """Refuse a folder with other results, whose report.html the study would overwrite."""
    check_destination(out)
    for name in (
        SWEEP_FILE,
        GRID_FILE,
        ABLATION_FILE,
        "predictions.csv",
        "denoising.csv",
        "beats.csv",
    ):
        if (out / name).exists():
            raise EcgjaxError(f"{out}: holds other results ({name}); choose a new --out")
