"""The entry point: the list of commands, and their error handling.

Commands import their modules inside their bodies, so `--help` and usage errors are fast.
"""

import gc
import io
import logging
import sys
import traceback
from collections.abc import Sequence
from typing import Annotated

import typer

from ecgjax._errors import EcgjaxError, Interrupted, JobFailed, describe
from ecgjax._version import __version__
from ecgjax.cli import (
    _crossvalidate,
    _data,
    _evaluate,
    _export,
    _holter,
    _inspect,
    _leads,
    _measure,
    _pack,
    _plan,
    _predict,
    _selftest,
    _serve,
    _studies,
    _train,
)
from ecgjax.cli._options import as_command
from ecgjax.runs._user_code import user_code
from ecgjax.runtime._garbage import collect_seldom

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(as_command(_train.train, "out"))
app.command()(as_command(_crossvalidate.crossvalidate, "out"))
app.command()(as_command(_plan.plan))
app.command()(as_command(_selftest.selftest))
app.command()(as_command(_evaluate.evaluate, "out"))
app.command()(as_command(_evaluate.score, "folder", "out"))
app.command()(as_command(_evaluate.compare, "first", "second"))
app.command()(as_command(_predict.predict))
app.command()(as_command(_measure.measure))
app.command()(as_command(_predict.embed))
app.command()(as_command(_inspect.inspect))
app.command()(as_command(_pack.pack))
app.command()(as_command(_export.export))
app.command()(as_command(_holter.analyze))
app.command()(as_command(_holter.denoise))
app.command()(as_command(_serve.serve))
app.command()(as_command(_studies.sweep, "out"))
app.command()(as_command(_leads.leads, "out"))
app.command()(as_command(_studies.noise, "out"))
app.command()(as_command(_studies.ablate, "out"))
app.add_typer(_data.app, name="data")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Deep learning on ECGs. Research software, not a medical device."""
    if version or not context.invoked_subcommand:
        print(f"ecgjax {__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit code: 0, 2 for bad input, 1 for a lost host, or 128 plus
    a signal's number. Bad input and a lost host also print one line on stderr."""
    code = 2
    try:
        with user_code():
            return app(list(arguments), prog_name="ecgjax", standalone_mode=False) or 0
    except Interrupted as stop:
        return 128 + stop.signal
    except BrokenPipeError:
        return 1
    except JobFailed as error:
        code, message = 1, str(error)
    except (EcgjaxError, OSError) as error:
        message = describe(error)
    except typer.TyperException as error:
        message = f"{error.format_message().rstrip('.')}; see --help"
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return code


def _hush_libraries() -> None:
    """Silence the logs of Orbax's threads and pydicom, whose errors we report in one line."""

    def unraisable(event: "sys.UnraisableHookArgs") -> None:
        if str(event.exc_value) != "Event loop is closed":
            sys.__unraisablehook__(event)

    sys.unraisablehook = unraisable
    for library in ("absl", "asyncio", "pydicom"):
        logging.getLogger(library).setLevel(logging.CRITICAL)


def main(arguments: Sequence[str] | None = None) -> None:
    _hush_libraries()
    collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class's name may be outside its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = run(sys.argv[1:] if arguments is None else arguments)
    except Exception:  # a bug, after which other hosts must not be left waiting either
        traceback.print_exc()
        code = 1
    if launch := sys.modules.get("ecgjax.runtime._launch"):
        launch.leave(code)
    gc.freeze()  # skip garbage collection at exit
    sys.exit(code)
