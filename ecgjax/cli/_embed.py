"""ecgjax embed."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def embed(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or sweep folder, or ptbxl.")],
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Records, or folders of them.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .npz.")],
    fs: options.Rate = None,
    units: options.Units = None,
    leads: options.Leads = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Write each record's embedding. One that cannot be read does not stop the others."""
    from ecgjax._progress import say, warn
    from ecgjax.evaluation._ensemble import open_all, run_warnings
    from ecgjax.inference._embeddings import embed_files
    from ecgjax.io._read import make_hints
    from ecgjax.runtime._compile_cache import compile_cache

    with compile_cache():
        runs = open_all([run])
        (count, width), errors = embed_files(runs, files, make_hints(fs, units, leads), out)
    print(f"{out}: {count} records, {width} numbers each")
    for warning in run_warnings(runs):
        warn(warning)
    for error in errors:
        say(f"error: {error}")
    if errors:
        raise typer.Exit(2)
