"""ecgjax evaluate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from ecgjax.evaluation._records import Request
    from ecgjax.runs._run import Run


def evaluate(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run or sweep folders, or ptbxl.")
    ],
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
    """Score one run, several classifiers as an ensemble, or several denoisers side by side."""
    from ecgjax.evaluation._outputs import check_destination
    from ecgjax.evaluation._records import Request
    from ecgjax.io._read import make_hints
    from ecgjax.runs._members import open_members
    from ecgjax.runtime._hosts import on_first, together
    from ecgjax.runtime._launch import job

    out = out.expanduser()
    request = Request(data or (), split, reference, make_hints(fs, units, leads), weights)
    with job(coordinator, num_processes, process_id):
        on_first(lambda: check_destination(out))
        with together():
            members = [run for folder in runs for run in open_members(folder)]
        if members[0].config.denoise:
            _denoisers(members, request, out)
        else:
            _classifiers(runs, request, combine, out)


def _classifiers(runs: list[Path], request: "Request", combine: Combine, out: Path) -> None:
    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._evaluate import Evaluator
    from ecgjax.evaluation._outputs import write_outputs
    from ecgjax.evaluation._tables import score_tables
    from ecgjax.runtime._hosts import on_first

    result = Evaluator(runs, request)(combine)
    on_first(lambda: write_outputs(result, out))
    scored = result.metrics["n"] if result.metrics else 0
    print(
        f"{len(result.names)} {'simulated ' if result.simulated else ''}{result.unit} predicted, "
        f"{scored} scored, {len(result.skipped)} {'records ' if result.samples else ''}skipped: "
        f"{result.description}"
    )
    print_results(score_tables(result.metrics) if result.metrics else [], out, result.warnings)


def _denoisers(runs: "list[Run]", request: "Request", out: Path) -> None:
    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._denoising import evaluate_denoisers
    from ecgjax.evaluation._denoising_report import level_table, mix_table, write_denoising
    from ecgjax.runtime._hosts import on_first

    result = evaluate_denoisers(runs, request)
    on_first(lambda: write_denoising(result, out))
    metrics = result.metrics
    kind = "simulated " if metrics["simulated"] else ""
    print(f"{metrics['n']} {kind}windows in each condition: {metrics['records']}")
    print_results([level_table(metrics), mix_table(metrics, 0)], out, metrics["warnings"])
