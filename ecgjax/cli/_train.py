"""The `ecgjax train` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgjax.cli import _options as options
from ecgjax.cli._studies import refuse_swept_keys, train_sweep

if TYPE_CHECKING:
    from ecgjax.config._schema import Config

_ONE_MODEL = "add --set sweep={} to train one model"


def train(
    recipe: options.Recipe,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The folder for the run or sweep.")],
    *,
    data: options.Folders = None,
    overrides: options.Overrides,
    hosts: options.Hosts,
) -> None:
    """Train a recipe, or run its sweep if it defines one. Repeat the command to resume."""
    config, card = options.resolve_recipe(recipe, overrides)

    from ecgjax._api import train_recipe
    from ecgjax._progress import say
    from ecgjax.config._schema import Sweep
    from ecgjax.config._training_keys import is_user_code
    from ecgjax.runs._run import build_model
    from ecgjax.runtime._cpu import devices_for
    from ecgjax.runtime._hosts import on_first
    from ecgjax.runtime._launch import job

    def runs_sweep() -> bool:
        # Earlier releases trained one model from a sweep's recipe, and that run must resume.
        return config.sweep != Sweep() and not (out / "run.json").exists()

    # A custom model's file may use JAX, which must not start before the processes have connected.
    one_device = is_user_code(config.model.name) or runs_sweep()
    cpu_devices = 1 if one_device else devices_for(build_model(config, card), config.train)
    with job(*hosts, cpu_devices):
        if on_first(runs_sweep):
            refuse_swept_keys(config, overrides, _ONE_MODEL)
            say(f"{recipe} defines a sweep, so this trains all its trials; {_ONE_MODEL}")
            train_sweep(config, card, data or (), out)
            return
        for study, remedy in _skipped_studies(config).items():
            say(f"this trains one model, and not the recipe's {study}; {remedy}")
        print(train_recipe(config.model_copy(update={"sweep": Sweep()}), card, data or (), out))


def _skipped_studies(config: "Config") -> dict[str, str]:
    """How to run each study that the recipe defines.

    Ablations and lead studies score the test split, so `train` never starts them.
    """
    remedies = {
        "sweep": "--out holds a single run, so give the sweep a new folder",
        "ablation": "`ecgjax ablate` runs that",
        "lead_study": "`ecgjax leads` runs that",
    }
    return {
        f"[{section}]": remedy
        for section, remedy in remedies.items()
        if getattr(config, section) != type(config).model_fields[section].default
    }
