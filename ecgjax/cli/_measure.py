"""ecgjax measure."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options


def measure(
    paths: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Records, or folders of them.")
    ],
    *,
    as_json: options.AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Save all the results.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PNG", help="Draw one record's median beats and wave boundaries."),
    ] = None,
    unstated: options.MetadataFlags,
) -> None:
    """Measure heart rate, PR, QRS, QT and axes. An unreadable file does not stop the others."""
    from ecgjax._errors import naming
    from ecgjax._files import printable
    from ecgjax._progress import progress, say
    from ecgjax.io._folders import named_files
    from ecgjax.io._read import read_among
    from ecgjax.measurement._measure import measure_examined
    from ecgjax.measurement._quality import examine
    from ecgjax.runtime._compile_cache import compile_cache

    files, rows, hints = named_files(paths), list[dict[str, Any]](), unstated.hints()
    if plot and len(files) > 1:
        raise EcgjaxError(f"--plot draws one record, and these are {len(files)}; name one")
    if out and (
        out.is_dir() or (out.exists() and any(f.exists() and out.samefile(f) for _, f in files))
    ):
        raise EcgjaxError(f"{out}: is a folder or one of the records; give --out another file")
    with compile_cache(), progress("measuring", len(files)) as advance:
        for name, file in files:
            row: dict[str, Any] = {"record": name, "file": printable(str(file))}
            rows.append(row)
            try:
                record = read_among(len(files), file, hints)
                measurement, beat = measure_examined(seen := examine(record))
                row |= measurement.to_dict() | {"warnings": list(seen.repaired.record.warnings)}
                row["device_measurements"] = dict(record.device_measurements)
                if plot:
                    _draw(beat, measurement, name, plot)
            except EcgjaxError as error:
                row["error"] = printable(str(naming(file, error)))
            advance(1, "")
    measured = [row for row in rows if "reasons" in row]
    if out and measured:
        _write(rows, out)
    if as_json:
        print(json.dumps(rows, indent=1))
    elif measured and out:
        refused = sum(not row["acceptable"] for row in measured)
        print(
            f"{out}: {len(measured):,} records, {sum(bool(r['quality']) for r in measured):,} "
            f"with findings on quality, {refused:,} not acceptable"
        )
    elif measured:
        _print(measured)
    for error_text in (errors := [row["error"] for row in rows if "error" in row]):
        say(f"error: {error_text}")
    if errors:
        raise typer.Exit(2)


def _draw(beat: Any, measurement: Any, name: str, path: Path) -> None:
    from ecgjax.measurement._beat_plot import draw_median_beats  # Matplotlib is slow to import
    from ecgjax.plot._paper import save_image

    if beat is None:
        raise EcgjaxError(f"has no beat to draw, as {measurement.reasons['qrs_ms']}; drop --plot")
    save_image(draw_median_beats(beat, measurement, name), path)


def _write(rows: list[dict[str, Any]], out: Path) -> None:
    from ecgjax._files import write_csv
    from ecgjax.measurement._measure import VALUES

    def cells(row: dict[str, Any]) -> list[Any]:
        reasons = "; ".join(f"{name}: {why}" for name, why in row.get("reasons", {}).items())
        quality = "; ".join(
            f"{fault['kind']}: {' '.join(fault['leads'])}" for fault in row.get("quality", ())
        )
        return [
            row["record"],
            *map(row.get, VALUES),
            reasons,
            quality,
            row["file"],
            row.get("error"),
            {True: "true", False: "false", None: None}[row.get("acceptable")],
        ]

    out.parent.mkdir(parents=True, exist_ok=True)
    titles = ["record", *VALUES, "reasons", "quality", "file", "error", "acceptable"]
    write_csv(out, titles, map(cells, rows))


def _print(rows: list[dict[str, Any]]) -> None:
    from ecgjax._progress import warn
    from ecgjax.cli._print import print_table
    from ecgjax.measurement._measure import TITLES, VALUES
    from ecgjax.signal._findings import NOT_ACCEPTABLE, in_words

    def line(name: str, values: dict[str, Any]) -> list[str]:
        return [
            name,
            *("n/a" if values.get(key) is None else f"{values[key]:.0f}" for key in VALUES),
        ]

    table = [["Record", *(TITLES[key][0] for key in VALUES)]]
    for row in rows:
        table.append(line(row["record"], row))
        table += [line("  by the device", v) for v in [row["device_measurements"]] if v]
    print_table(
        table, "Rates are in bpm, intervals in ms, and axes in degrees. Not a medical device."
    )
    for row in rows:
        for reason in dict.fromkeys(row["reasons"].values()):
            names = [TITLES[key][0] for key, why in row["reasons"].items() if why == reason]
            print(
                f"{row['record']}: no "
                f"{', '.join(names) if len(names) < len(VALUES) else 'values'}: {reason}",
                flush=True,
            )
        if not row["acceptable"]:
            print(f"{row['record']}: {NOT_ACCEPTABLE}", flush=True)
        for text in (*in_words(row["quality"]), *row["warnings"]):
            warn(f"{row['record']}: {text}")
