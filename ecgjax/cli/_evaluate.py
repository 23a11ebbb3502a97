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
    TrustCode,
    Units,
)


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
    trust_code: TrustCode = False,
) -> None:
    """Score one run, several classifiers as an ensemble, or several denoisers side by side."""
    from ecgjax import _api
    from ecgjax.cli._print import print_results
    from ecgjax.runtime._launch import job

    with job(coordinator, num_processes, process_id, whole_pod=False):
        result = _api.evaluate(
            runs,
            data or None,
            out,
            split,
            reference,
            combine=combine,
            weights=weights,
            fs=fs,
            units=units,
            leads=leads,
            trust_code=trust_code,
        )
        print(result.summary)
        print_results(result.tables, out, result.warnings)
