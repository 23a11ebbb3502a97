"""ecgjax train."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import (
    Coordinator,
    Folders,
    Leads,
    Processes,
    ProcessId,
    Rate,
    Recipe,
    Reference,
    Settings,
    Units,
    resolve_recipe,
)


def train(
    recipe: Recipe,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder.")],
    data: Folders = None,
    settings: Settings = None,
    reference: Reference = None,
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
    coordinator: Coordinator = None,
    num_processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Train a recipe. The same command again resumes it."""
    config, card = resolve_recipe(recipe, settings, fs, units, leads, reference)

    from ecgjax._progress import warn
    from ecgjax.runs import _run
    from ecgjax.runtime import _cpu_devices, _launch
    from ecgjax.training import _train

    cpu_devices = _cpu_devices.devices_for(_run.build_model(config, card), config.train)
    with _launch.job(coordinator, num_processes, process_id, cpu_devices):
        if config.sweep.factors or config.sweep.rows:
            warn(f"{recipe} has a [sweep], which only `ecgjax sweep` runs; this trains one model")
        run, selection = _train.train(config, card, data or (), out)
        best = selection.best
        figure = (
            f"SNR {best['validation_snr_db']:.1f} dB"
            if config.denoise
            else f"macro F1 {best['validation_macro_f1']:.3f}"
        )
        print(
            f"{run.folder}: trained {selection.validated} steps"
            f"{' on simulated records' if run.manifest.simulated else ''}; "
            f"best at step {selection.best_step}, with validation loss "
            f"{best['validation_loss']:.3f} and {figure}"
        )
