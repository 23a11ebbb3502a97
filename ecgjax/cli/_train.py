"""ecgjax train."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def train(
    recipe: options.Recipe,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder.")],
    *,
    data: options.Folders = None,
    overrides: options.Overrides,
    hosts: options.Hosts,
) -> None:
    """Train a recipe. The same command again resumes it."""
    config, card = options.resolve_recipe(recipe, overrides)

    from ecgjax._api import train_recipe
    from ecgjax.config._training_keys import is_user_code
    from ecgjax.runs._run import build_model
    from ecgjax.runtime._cpu import devices_for
    from ecgjax.runtime._launch import job

    # A user's file may use JAX, which must not start before the processes have found each other.
    own = is_user_code(config.model.name)
    cpu_devices = 1 if own else devices_for(build_model(config, card), config.train)
    with job(*hosts, cpu_devices):
        print(train_recipe(config, card, data or (), out))
