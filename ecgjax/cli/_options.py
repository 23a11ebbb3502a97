"""Options that several commands share."""

import functools
import inspect
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from ecgjax.runs._user_code import trust_runs
from ecgjax.runtime._storage import local, location
from ecgjax.runtime._tpu_host import keep_to_this_host

if TYPE_CHECKING:
    from ecgjax.config._card import Card
    from ecgjax.config._data_keys import Hints
    from ecgjax.config._schema import Config
    from ecgjax.io._recording import Recording

_BUCKET_ARGUMENTS = ("run", "runs", "paths", "data", "reference", "weights", "label_map")
_METADATA = "For files without this metadata"
_HOSTS = "For multi-process jobs without a launcher"

Recipe = Annotated[str, typer.Argument(metavar="RECIPE", help="A recipe's name or path.")]
File = Annotated[Path, typer.Argument(metavar="FILE", help="A record.")]
RunOverride = Annotated[
    Path | None, typer.Option("--run", metavar="RUN", help="A run to replace the shipped model.")
]
Use = Annotated[str | None, typer.Option(metavar="LEADS", help="Use only these leads: II,V5")]
Folders = Annotated[
    list[Path] | None,
    typer.Option("--data", metavar="PATH", help="A folder of records. May be repeated."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a recipe key. May be repeated."),
]
Combine = Annotated[
    Literal["mean", "vote"], typer.Option(help="An ensemble's mean probability, or majority vote.")
]
Reference = Annotated[
    Path | None, typer.Option(metavar="CSV", help="A table of labels to replace those in the data.")
]
LabelColumns = Annotated[
    list[str] | None,
    typer.Option(metavar="TITLE", help="A label column of the table. May be repeated."),
]
Split = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="train, validation, test or all. Default: all with --data, else test."
    ),
]
By = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN", help="Score subgroups by sex, age or a table column. May be repeated."
    ),
]
Sensitivity = Annotated[
    float | None,
    typer.Option(metavar="SHARE", help="Fix thresholds for it on the validation records: 0.9"),
]
Specificity = Annotated[
    float | None, typer.Option(metavar="SHARE", help="The same, in place of --sensitivity.")
]
CovariateTable = Annotated[
    Path | None,
    typer.Option(
        "--reference", metavar="CSV", help="A table of the records' age, sex and covariates."
    ),
]
ChallengeWeights = Annotated[
    Path | None, typer.Option(metavar="CSV", help="The weight matrix for the CinC Challenge score.")
]
Trial = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Run only this trial, counted from 0.")
]
OnlyList = Annotated[bool, typer.Option("--list", help="Print the trials and stop.")]
TrustCode = Annotated[
    bool,
    typer.Option(
        "--trust-code",
        callback=trust_runs,
        help="Run the code stored with a run that has a custom model.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class MetadataFlags(NamedTuple):
    """The flags for metadata that a file may lack."""

    fs: Annotated[
        float | None, typer.Option(help="Sampling rate in Hz.", rich_help_panel=_METADATA)
    ] = None
    units: Annotated[
        str | None,
        typer.Option(help="V, mV, uV, or one ADC unit: 4.88uV", rich_help_panel=_METADATA),
    ] = None
    leads: Annotated[
        str | None,
        typer.Option(help="Lead names in file order: I,II,V1", rich_help_panel=_METADATA),
    ] = None

    def hints(self) -> "Hints":
        from ecgjax.io._read import make_hints

        return make_hints(*self)


class Hosts(NamedTuple):
    """The flags for multi-host jobs, which are the first arguments of `job`."""

    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_HOSTS),
    ] = None
    num_processes: Annotated[
        int | None,
        typer.Option(
            min=1, help="Number of processes; 1 turns auto-detection off.", rich_help_panel=_HOSTS
        ),
    ] = None
    process_id: Annotated[
        int | None, typer.Option(min=0, help="This process's rank, from 0.", rich_help_panel=_HOSTS)
    ] = None


class Overrides(NamedTuple):
    """The flags that change a recipe."""

    settings: Settings = None
    reference: Reference = None
    label_column: LabelColumns = None
    unstated: MetadataFlags = MetadataFlags()


_GROUPS = (MetadataFlags, Hosts, Overrides)


def as_command(function: Callable[..., None], *also: str) -> Callable[..., None]:
    """Wrap a command for Typer: flatten its option groups into flags, and resolve its paths.

    Runs, data and the arguments named in `also` may be in a bucket. Other paths are local.
    """

    def place(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [place(name, each) for each in value]
        if not isinstance(value, Path):
            return value
        return location(value) if name in (*_BUCKET_ARGUMENTS, *also) else local(value)

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        if "coordinator" not in arguments:  # a single-host command
            keep_to_this_host()
        if "settings" not in arguments:  # JAX would reserve 75 % of each GPU, as for a training
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        _call(function, {name: place(name, value) for name, value in arguments.items()})

    command.__signature__ = inspect.Signature(list(_flat_parameters(function)))  # type: ignore[attr-defined]
    return command


def _flat_parameters(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if parameter.annotation in _GROUPS:
            yield from _flat_parameters(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], flat: dict[str, Any]) -> Any:
    """Call `function` with the flat options reassembled into their groups."""
    arguments = {
        name: _call(parameter.annotation, flat) if parameter.annotation in _GROUPS else flat[name]
        for name, parameter in inspect.signature(function).parameters.items()
    }
    return function(**arguments)


def resolve_recipe(recipe: str, overrides: Overrides) -> "tuple[Config, Card]":
    """Load a recipe, with the flags as its `data` keys so that the run stores them."""
    from ecgjax.io._read import make_hints
    from ecgjax.runs._recipes import open_recipe

    settings, reference, label_columns, unstated = overrides
    hints = unstated.hints().model_dump(exclude_none=True)
    hints |= {"reference": str(reference)} if reference else {}
    hints |= {"label_columns": label_columns} if label_columns else {}
    flags = [f"data.{key}={json.dumps(value, ensure_ascii=False)}" for key, value in hints.items()]
    config, card = open_recipe(recipe, [*(settings or ()), *flags])
    make_hints(config.data.fs, config.data.units, config.data.leads)
    return config, card


def open_recording(file: Path, use: str | None, unstated: MetadataFlags) -> "Recording":
    from ecgjax.io._recording import Recording

    recording = Recording(file, unstated.hints())
    if use:
        recording.keep(use.split(","))
    return recording
