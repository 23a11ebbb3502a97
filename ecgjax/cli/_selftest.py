"""ecgjax selftest."""

import json
from typing import Annotated, Any

import typer

from ecgjax.cli import _options as options


def selftest(
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="CHECK", help="Run only this check. May be repeated."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Time each family at its recipe's size. It takes longer.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Check that this machine's GPUs or TPUs train correctly, and how fast. It needs no data."""
    from ecgjax._progress import warn
    from ecgjax.cli._print import print_table
    from ecgjax.planning._selftest import selftest
    from ecgjax.runtime._accelerators import idle_accelerators
    from ecgjax.runtime._launch import job

    def cells(check: dict[str, Any]) -> list[str]:
        error = "" if check["error"] is None else f"{check['error']:.0e}"
        speed = f"{check['examples_per_s']:,.0f}" if "examples_per_s" in check else ""
        return [check["name"], check["status"], error, speed, check["detail"]]

    with job(None, 1, None):
        result = selftest(only or (), full)
        warnings = idle_accelerators(1)
    if as_json:
        print(json.dumps(result, indent=1))
    else:
        size = "each recipe's size" if full else "a reduced size"
        title = f"{result['devices']} x {result['device_kind']}. The networks are timed at {size}."
        titles = ["Check", "Result", "Error", "Examples/s", ""]
        print_table([titles, *map(cells, result["checks"])], title)
        failed = [check["name"] for check in result["checks"] if check["status"] == "failed"]
        print(f"Failed: {', '.join(failed)}." if failed else "No check failed.", flush=True)
    warn(*warnings)
    if not result["passed"]:
        raise typer.Exit(1)
