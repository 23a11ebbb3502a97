"""The `ecgjax crossvalidate` command."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def crossvalidate(
    recipe: options.Recipe,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the runs and the report.")
    ],
    *,
    folds: Annotated[int, typer.Option(metavar="K", help="The number of folds of patients.")] = 5,
    data: options.Folders = None,
    overrides: options.Overrides,
    by: options.By = None,
    sensitivity: options.Sensitivity = None,
    specificity: options.Specificity = None,
    trial: options.Trial = None,
    hosts: options.Hosts,
) -> None:
    """Train on each fold, and score the out-of-fold predictions. Repeat the command to resume."""
    config, card = options.resolve_recipe(recipe, overrides)

    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._records import Request
    from ecgjax.metrics._operating_point import Goal
    from ecgjax.runtime._launch import job
    from ecgjax.studies._crossvalidation import run_crossvalidation

    request = Request(by=by or (), goal=Goal(sensitivity, specificity).checked())
    with job(*hosts):
        if result := run_crossvalidation(config, card, data or (), out, folds, request, trial):
            print(result.summary)
            print_results(result.tables, out, result.warnings)
