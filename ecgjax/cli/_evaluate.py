"""ecgjax evaluate."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import (
    Combine,
    Coordinator,
    Folders,
    Leads,
    Processes,
    ProcessId,
    Rate,
    Reference,
    Split,
    Units,
)


def evaluate(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run or sweep folders.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    data: Folders = None,
    split: Split = None,
    reference: Reference = None,
    weights: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The CinC Challenge's, for its score.")
    ] = None,
    combine: Combine = "mean",
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
    coordinator: Coordinator = None,
    num_processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Score one run, or several as an ensemble, and write a report."""
    from ecgjax.cli._print import print_results
    from ecgjax.evaluation import _evaluate, _outputs
    from ecgjax.evaluation._records import Request
    from ecgjax.evaluation._tables import score_tables
    from ecgjax.io._read import make_hints
    from ecgjax.training._hosts import on_first
    from ecgjax.training._launch import job

    out = out.expanduser()
    request = Request(data or (), split, reference, make_hints(fs, units, leads), weights)
    with job(coordinator, num_processes, process_id):
        on_first(lambda: _outputs.check_destination(out))
        result = _evaluate.Evaluator(runs, request)(combine)
        on_first(lambda: _outputs.write_outputs(result, out))

        scored = result.metrics["n"] if result.metrics else 0
        print(
            f"{len(result.names)} {'simulated ' if result.simulated else ''}records predicted, "
            f"{scored} scored, {len(result.skipped)} skipped: {result.description}"
        )
        print_results(score_tables(result.metrics) if result.metrics else [], out, result.warnings)
