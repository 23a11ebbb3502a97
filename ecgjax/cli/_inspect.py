"""ecgjax inspect."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import AsJson, Leads, Rate, Units


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A record.")],
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the 12-lead sheet and the spectrum.")
    ] = None,
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
) -> None:
    """Show how a file is read: its rate, leads, amplitudes, age, sex and labels."""
    from ecgjax._progress import warn
    from ecgjax.cli._print import print_table
    from ecgjax.inference._inspect import describe
    from ecgjax.io._read import read_record

    record = read_record(file, fs, units, leads)
    facts = describe(record)
    if plot:
        from ecgjax.plot._paper import save_image  # which are slow to import
        from ecgjax.plot._sheet import draw_sheet

        save_image(draw_sheet(record), plot)
    if as_json:
        print(json.dumps(facts, indent=1))
        return

    print(
        f"{record.name}: {record.duration_s:g} s at {record.fs:g} Hz ({facts['samples']} samples)"
    )
    print(f"age: {'unknown' if record.age is None else format(record.age, 'g')}")
    print(f"sex: {record.sex or 'unknown'}")
    print(f"labels: {', '.join(record.labels) or 'none'}{' (simulated)' * record.simulated}")
    rows = [
        ["n/a" if cell is None else str(cell) for cell in row.values()] for row in facts["per_lead"]
    ]
    print_table([["Lead", "Min (mV)", "Max (mV)", "Missing"], *rows])
    for warning in facts["warnings"]:
        warn(warning)
