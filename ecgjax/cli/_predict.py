"""ecgjax predict."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import AsJson, Combine, Leads, Rate, Units


def predict(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or sweep folder.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Records.")],
    as_json: AsJson = False,
    combine: Combine = "mean",
    explain: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Draw what speaks for each answer, into a folder or a .png."
        ),
    ] = None,
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
) -> None:
    """Classify files. One that cannot be read does not stop the others."""
    from ecgjax._progress import say, warn
    from ecgjax.cli._print import print_table
    from ecgjax.evaluation._ensemble import run_warnings
    from ecgjax.inference._answers import Answerer, answer_files, answer_table
    from ecgjax.inference._predictor import UNCALIBRATED
    from ecgjax.io._read import make_hints
    from ecgjax.runs._members import open_members
    from ecgjax.runtime._compile_cache import compile_cache

    hints, runs = make_hints(fs, units, leads), open_members(run)
    with compile_cache():
        answerer = Answerer(runs, combine)
        results = list(answer_files(answerer, files, hints, explain))
    answered = [result for result in results if "prediction" in result]
    if as_json:
        print(json.dumps(results, indent=1))
    elif answered:
        print_table(answer_table(answered))
    for warning in run_warnings(runs) if answered else ():
        warn(warning)
    if answered and not answerer.is_calibrated:
        warn(f"{run}: the probabilities are raw, as {UNCALIBRATED}")
    for result in results:
        for warning in result.get("warnings", ()):
            warn(f"{result['file']}: {warning}")
        if "explanation" in result:
            say(f"drew {result['explanation']}")
        if "error" in result:
            say(f"error: {result['error']}")
    if any("error" in result for result in results):
        raise typer.Exit(2)
