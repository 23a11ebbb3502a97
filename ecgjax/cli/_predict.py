"""ecgjax predict and embed."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options
from ecgjax.runtime._storage import local

if TYPE_CHECKING:
    from ecgjax.config._data_keys import Hints
    from ecgjax.inference._answers import Answer, Answerer


def predict(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="[RUN...] FILE...",
            help="Records or their folders, after any runs. Without a run: the shipped ptbxl.",
        ),
    ],
    *,
    as_json: options.AsJson = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save as .csv or .jsonl. Repeat the command to resume."),
    ] = None,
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
    from ecgjax.measurement._many import workers_ahead

    hints, (folders, files) = unstated.hints(), _runs_and_files(paths)
    if out and out.suffix.lower() not in (".csv", ".jsonl"):
        raise EcgjaxError(
            f"{out}: cannot write that; give --out a file that ends in .csv or .jsonl"
        )
    with workers_ahead(0 if explain else len(files)):
        _predict(folders, files, hints, reference, combine, as_json, out, explain)


def _predict(
    folders: list[Path],
    files: list[Path],
    hints: "Hints",
    reference: Path | None,
    combine: options.Combine,
    as_json: bool,
    out: Path | None,
    explain: Path | None,
) -> None:
    from ecgjax._progress import warn
    from ecgjax.cli._rows import Remarks, all_rows, json_list
    from ecgjax.evaluation._ensemble import run_warnings
    from ecgjax.inference import _archive, _out_files
    from ecgjax.inference._answers import answerer_for, image_paths
    from ecgjax.inference._predictor import UNCALIBRATED
    from ecgjax.runs._members import open_members, open_runs
    from ecgjax.runtime._compile_cache import compile_cache
    from ecgjax.runtime._cpu import starting_quickly
    from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

    if files[1:]:
        keep_freed_memory()
        start_steps_inline()
    runs = [run for folder in folders for run in open_members(folder)]
    runs = runs or open_runs(None, "records", "predict")
    with compile_cache(), starting_quickly(len(files)):
        answerer, model_warnings = answerer_for(runs, combine), run_warnings(runs)
        read = partial(answerer.intake.read, len(files), hints, reference)
        compute = partial(_archive.answer_files, answerer, read)
        if explain:
            images = image_paths(files, explain.expanduser())
            compute = partial(_archive.explain_files, answerer, read, images=images)
        job = out and (_archive.job_of(runs, hints, reference), combine, explain)
        remarks = Remarks(has_warnings=not out, common=model_warnings)
        with all_rows(out, "predicting", job, files, compute) as rows:
            if out and any("warnings" in row for row in rows()):  # or an earlier file would be lost
                _out_files.write_predictions(out, rows(), runs[0].manifest.classes)
            noted = remarks.note(rows())
            if as_json:
                json_list(noted, len(files))
            elif out:
                remarks.print_summary(out, noted)
            elif answered := [result for result in noted if "warnings" in result]:
                _print(answered, answerer)
    warn(*model_warnings if remarks.count else ())
    if remarks.count and not answerer.is_calibrated:
        warn(f"{runs[0].name}: the probabilities are raw, as {UNCALIBRATED}")
    remarks.tell()


def _runs_and_files(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Split paths into runs and records. A mistyped run never falls back on the shipped model."""
    from ecgjax.io._folders import named_files
    from ecgjax.io._names import SUFFIXES
    from ecgjax.io._read import locate
    from ecgjax.runs._shipped import is_run

    count = next((index for index, path in enumerate(paths) if not is_run(path)), len(paths))
    if count == len(paths):
        raise EcgjaxError(f"{paths[-1]}: is a run, and no FILE follows; name a record after it")
    if not count and paths[1:] and paths[0].suffix.lower() not in SUFFIXES:
        try:
            locate(local(paths[0]))
        except EcgjaxError:
            count = 1
    return paths[:count], [file for _, file in named_files(paths[count:])]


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
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Ends in .npz. Repeat the command to resume.")
    ],
    *,
    reference: options.CovariateTable = None,
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Write each record's embedding. An unreadable file does not stop the others."""
    from ecgjax._progress import say, warn
    from ecgjax.evaluation._ensemble import group_members, open_all, run_warnings
    from ecgjax.inference._archive import embed_files, job_of
    from ecgjax.inference._intake import Intake
    from ecgjax.inference._out_files import write_embeddings
    from ecgjax.io._folders import named_files
    from ecgjax.io._journal import journaled
    from ecgjax.runtime._compile_cache import compile_cache
    from ecgjax.tasks._task import EMBEDDED

    if out.suffix.lower() != ".npz" or out.is_dir():
        raise EcgjaxError(f"{out}: cannot write that; give --out a file that ends in .npz")
    with compile_cache():
        runs, hints = open_all([run]), unstated.hints()
        runs[0].require(EMBEDDED, "embed")
        (names, paths), intake = zip(*named_files(files), strict=True), Intake.of(runs)
        read = partial(intake.read, len(paths), hints, reference)
        compute = partial(embed_files, group_members(runs), intake, read)
        with journaled(out, "embedding", job_of(runs, hints, reference), paths, compute) as rows:
            (count, width), errors = write_embeddings(out, names, rows, intake.needs.covariates)
    print(f"{out}: {count} records, {width} numbers each")
    warn(*run_warnings(runs))
    for error in errors:
        say(f"error: {error}")
    if errors:
        raise typer.Exit(2)
