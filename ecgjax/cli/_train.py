"""ecgjax train."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import (
    Coordinator,
    Folders,
    LabelColumns,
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
    label_column: LabelColumns = None,
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
    coordinator: Coordinator = None,
    num_processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Train a recipe. The same command again resumes it."""
    config, card = resolve_recipe(recipe, settings, fs, units, leads, reference, label_column)

    from ecgjax._api import train_recipe
    from ecgjax.config._training_keys import is_own
    from ecgjax.runs._run import build_model
    from ecgjax.runtime._cpu import devices_for
    from ecgjax.runtime._launch import job

    # A user's file may use JAX, which must not start before the processes have found each other.
    own = is_own(config.model.name)
    cpu_devices = 1 if own else devices_for(build_model(config, card), config.train)
    with job(coordinator, num_processes, process_id, cpu_devices):
        print(train_recipe(config, card, data or (), out))
