"""ecgjax export."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import TrustCode


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or sweep folder, or ptbxl.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .onnx, .stablehlo or .mlir.")],
    batch: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Default: any size, or 1 in .mlir.")
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Export a model to ONNX or StableHLO, with its class names and preprocessing."""
    from ecgjax._progress import warn
    from ecgjax.evaluation._ensemble import run_warnings
    from ecgjax.export._export import export_runs
    from ecgjax.runs._members import open_members

    runs = open_members(run)
    description, difference = export_runs(runs, out, batch)
    print(f"Model: {out}\nClasses and preprocessing: {description}")
    if difference is not None:
        print(f"On random input, ONNX Runtime differs from JAX by {difference:.1e}")
    warn(*run_warnings(runs))
