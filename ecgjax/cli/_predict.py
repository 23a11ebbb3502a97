"""ecgjax predict and embed."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options
from ecgjax.runtime._storage import local

if TYPE_CHECKING:
    from ecgjax.inference._answers import Answer, Answerer


def predict(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="[RUN...] FILE...",
            help="Records, after any run or sweep folders. Without a run: the shipped ptbxl.",
        ),
    ],
    *,
    as_json: options.AsJson = False,
    combine: options.Combine = "mean",
    explain: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Draw each prediction's saliency map, into a folder or a .png."
        ),
    ] = None,
    reference: options.CovariateTable = None,
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Predict the classes or values of records. An unreadable file does not stop the others."""
    from ecgjax._progress import say, warn
    from ecgjax.evaluation._ensemble import run_warnings
    from ecgjax.inference._answers import answer_files, answerer_for
    from ecgjax.inference._predictor import UNCALIBRATED
    from ecgjax.runs._members import open_members, open_runs
    from ecgjax.runtime._compile_cache import compile_cache

    hints, (folders, files) = unstated.hints(), _runs_and_files(paths)
    runs = [run for folder in folders for run in open_members(folder)]
    runs = runs or open_runs(None, "records", "predict")
    with compile_cache():
        answerer = answerer_for(runs, combine)
        results = list(answer_files(answerer, files, hints, explain, reference))
    answered = [result for result in results if "warnings" in result]
    if as_json:
        print(json.dumps(results, indent=1))
    elif answered:
        _print(answered, answerer)
    model_warnings = run_warnings(runs) if answered else []
    warn(*model_warnings)
    if answered and not answerer.is_calibrated:
        warn(f"{runs[0].name}: the probabilities are raw, as {UNCALIBRATED}")
    for result in results:
        for warning in result.get("warnings", ()):
            if warning not in model_warnings:
                warn(f"{result['file']}: {warning}")
        if "explanation" in result:
            say(f"drew {result['explanation']}")
        if "error" in result:
            say(f"error: {result['error']}")
    if any("error" in result for result in results):
        raise typer.Exit(2)


def _runs_and_files(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Split paths into runs and records. A mistyped run never falls back on the shipped model."""
    from ecgjax._progress import warn
    from ecgjax.io._names import SUFFIXES
    from ecgjax.io._read import locate
    from ecgjax.io.formats._containers import archive_warnings, members
    from ecgjax.runs._shipped import is_run

    count = next((index for index, path in enumerate(paths) if not is_run(path)), len(paths))
    if count == len(paths):
        raise EcgjaxError(f"{paths[-1]}: is a run, and no FILE follows; name a record after it")
    if not count and paths[1:] and paths[0].suffix.lower() not in SUFFIXES:
        try:
            locate(local(paths[0]))
        except EcgjaxError:
            count = 1
    warn(*(text for path in paths[count:] for text in archive_warnings(path)))
    return paths[:count], [file for path in paths[count:] for file in members(path)]


def _print(results: "list[Answer]", answerer: "Answerer") -> None:
    from ecgjax.cli._print import print_table
    from ecgjax.inference._wording import answer_in_words, answer_table, fits_a_table, value_table
    from ecgjax.signal._findings import NOT_ACCEPTABLE

    refused = [result["file"] for result in results if not result["acceptable"]]
    caveat = "The model was trained on simulated ECGs." * answerer.is_simulated
    if "values" in results[0] or fits_a_table(answerer.card):
        print_table((value_table if "values" in results[0] else answer_table)(results), caveat)
        for file in refused:
            print(f"{file}: {NOT_ACCEPTABLE}", flush=True)
    else:
        answers = [answer_in_words(result, answerer.card) for result in results]
        notice = f"{caveat} Research software, not a medical device.".lstrip()
        print(*answers, notice, sep="\n\n", flush=True)


def embed(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or sweep folder, or ptbxl.")],
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Records, or folders of them.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .npz.")],
    *,
    reference: options.CovariateTable = None,
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Write each record's embedding. An unreadable file does not stop the others."""
    from ecgjax._progress import say, warn
    from ecgjax.evaluation._ensemble import open_all, run_warnings
    from ecgjax.inference._embeddings import embed_files
    from ecgjax.runtime._compile_cache import compile_cache

    with compile_cache():
        runs = open_all([run])
        (count, width), errors = embed_files(runs, files, unstated.hints(), out, reference)
    print(f"{out}: {count} records, {width} numbers each")
    warn(*run_warnings(runs))
    for error in errors:
        say(f"error: {error}")
    if errors:
        raise typer.Exit(2)
