"""ecgjax inspect."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ecgjax.cli import _options as options

_MAX_RECORDS_SHOWN = 20  # from one file


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A record, or a run.")],
    *,
    as_json: options.AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the 12-lead sheet and the spectrum.")
    ] = None,
    unstated: options.MetadataFlags,
) -> None:
    """Show a file as read: sampling rate, leads, amplitudes, age, sex, labels and quality.

    For a run, show what it is, what it expects, and what it was trained on.
    """
    from ecgjax.inference._inspect import describe
    from ecgjax.io._read import read_record
    from ecgjax.io.formats._containers import members
    from ecgjax.runs._shipped import is_run
    from ecgjax.runtime._compile_cache import compile_cache

    if is_run(file):
        return _inspect_run(file, as_json, plot)
    files = [file] if plot else members(file)  # a plot shows one record
    if len(files) > 1 and not as_json:
        print(f"{file.name} holds {len(files):,} records; name one as in {files[0]}")
    records = [read_record(path, *unstated) for path in files[:_MAX_RECORDS_SHOWN]]
    if plot:
        from ecgjax.plot._paper import save_image  # Matplotlib is slow to import
        from ecgjax.plot._sheet import draw_sheet

        save_image(draw_sheet(records[0]), plot)
    with compile_cache():
        described = list(map(describe, records))
    if as_json:
        print(json.dumps(described if len(files) > 1 else described[0], indent=1))
    for facts in () if as_json else described:
        _print(facts)


def _inspect_run(place: Path, as_json: bool, plot: Path | None) -> None:
    from ecgjax._errors import EcgjaxError
    from ecgjax._progress import warn
    from ecgjax.inference._run_facts import describe_run, run_in_words
    from ecgjax.runs._members import open_members

    if plot:
        raise EcgjaxError(f"{place}: is a run, and --plot draws a record; drop it")
    described = list(map(describe_run, open_members(place)))
    if as_json:
        print(json.dumps(described if described[1:] else described[0], indent=1))
    else:
        print("\n\n".join("\n".join(run_in_words(facts)) for facts in described), flush=True)
        warn(*(text for facts in described for text in facts["warnings"]))


def _print(facts: dict[str, Any]) -> None:
    from ecgjax._progress import warn
    from ecgjax.cli._print import print_table
    from ecgjax.signal._findings import NOT_ACCEPTABLE, in_words

    print("{record}: {duration_s:g} s at {fs:g} Hz ({samples} samples)".format(**facts))
    print(f"age: {'unknown' if facts['age'] is None else format(facts['age'], 'g')}")
    print(f"sex: {facts['sex'] or 'unknown'}")
    print(f"labels: {', '.join(facts['labels']) or 'none'}{' (simulated)' * facts['simulated']}")
    if patient := facts["patient"]:
        print(f"patient: {patient}")
    if values := facts["device_measurements"]:
        print("the device measured:", ", ".join(f"{k} {v:g}" for k, v in values.items()))
    if statements := facts["device_statements"]:
        print("the device says:", "; ".join(statements))
    print(f"quality: {'; '.join(in_words(facts['quality'])) or 'no fault was found'}")
    if not facts["acceptable"]:
        print(NOT_ACCEPTABLE)
    rows = [
        ["n/a" if cell is None else str(cell) for cell in row.values()] for row in facts["per_lead"]
    ]
    print_table([["Lead", "Min (mV)", "Max (mV)", "Missing"], *rows])
    warn(*facts["warnings"])
