"""The entry point: which commands there are, and how they fail.

Commands import their work inside their bodies, so that `--help` and mistakes answer at once.
"""

import logging
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ecgjax._errors import EcgjaxError, brief
from ecgjax._version import __version__
from ecgjax.cli import _data, _evaluate, _inspect, _train

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(_train.train)
app.command()(_evaluate.evaluate)
app.command()(_inspect.inspect)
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
    """The exit code: 0, or 2 with one line on stderr for bad input."""
    try:
        return app(list(arguments), prog_name="ecgjax", standalone_mode=False) or 0
    except EcgjaxError as error:
        message = str(error)
    except typer.TyperException as error:
        message = f"{error.format_message().rstrip('.')}; see --help"
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            return 1
        message = f"{error.filename or 'writing'}: {brief(error)}; check the path, access and space"
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return 2


def main(arguments: Sequence[str] | None = None) -> None:
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Orbax logs what we then report
    sys.exit(run(sys.argv[1:] if arguments is None else arguments))
