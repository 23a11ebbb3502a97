"""ecgjax pack."""

from pathlib import Path
from typing import Annotated

import typer


def pack(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run or sweep folders.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .ecgjax.")],
) -> None:
    """Write a run or an ensemble as one file for sharing, without names, ids or paths."""
    from ecgjax._progress import warn
    from ecgjax.evaluation._ensemble import open_all, require_alike
    from ecgjax.runs._packs import write_pack

    require_alike(members := open_all(runs))
    write_pack(members, out)
    prints = {x.fingerprint for run in members for _, records in run.parts for x in records}
    print(f"{out}: {len(members)} run(s), {out.stat().st_size / 1e6:.1f} MB")
    print(
        f"For the leakage warning it keeps a hash of each of {len(prints):,} signals. It has no "
        "patient's id, record name or path."
    )
    if any(run.task.outcomes or run.task.covariates for run in members):
        print("It also has the covariates' scales and categories, and the validation risks.")
    if any(run.stored_model() for run in members):
        warn("it holds your model's code as it is, so see that this names nothing private")
