"""ecgjax measure."""

from collections.abc import Iterator
from functools import partial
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
    out: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Save the results. Repeat the command to resume."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PNG", help="Draw one record's median beats and wave boundaries."),
    ] = None,
    unstated: options.MetadataFlags,
) -> None:
    """Measure heart rate, PR, QRS, QT and axes. An unreadable file does not stop the others."""
    from ecgjax.cli._rows import Remarks, all_rows, json_list
    from ecgjax.io._folders import named_files
    from ecgjax.measurement._many import measure_files

    (names, files), hints = zip(*named_files(paths), strict=True), unstated.hints()
    if plot and len(files) > 1:
        raise EcgjaxError(f"--plot draws one record, and these are {len(files)}; name one")
    draw = partial(_draw, names[0], plot) if plot else None
    compute = partial(measure_files, len(files), hints, draw)
    with all_rows(out, "measuring", hints, files, compute) as unnamed:

        def rows() -> Iterator[dict[str, Any]]:
            return ({"record": name, **row} for name, row in zip(names, unnamed(), strict=True))

        if out and any("reasons" in row for row in rows()):
            _write(rows(), out)
        noted = (remarks := Remarks()).note(rows())
        if as_json:
            json_list(noted, len(files))
        elif out:
            remarks.print_summary(out, noted)
        elif measured := [row for row in noted if "reasons" in row]:
            _print(measured)
    remarks.tell()


def _draw(name: str, path: Path, beat: Any, measurement: Any) -> None:
    from ecgjax.measurement._beat_plot import draw_median_beats  # Matplotlib is slow to import
    from ecgjax.plot._paper import save_image

    if beat is None:
        raise EcgjaxError(f"has no beat to draw, as {measurement.reasons['qrs_ms']}; drop --plot")
    save_image(draw_median_beats(beat, measurement, name), path)


def _write(rows: Iterator[dict[str, Any]], out: Path) -> None:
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
