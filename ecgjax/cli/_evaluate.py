"""ecgjax evaluate, score and compare."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def evaluate(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run or sweep folders, or ptbxl.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    *,
    data: options.Folders = None,
    split: options.Split = None,
    reference: options.Reference = None,
    label_column: options.LabelColumns = None,
    card: Annotated[
        str | None, typer.Option(metavar="NAME", help="The data's card, if it has other classes.")
    ] = None,
    label_map: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Maps the run's classes to the data's.")
    ] = None,
    by: options.By = None,
    sensitivity: options.Sensitivity = None,
    specificity: options.Specificity = None,
    challenge: Annotated[
        bool, typer.Option("--challenge", help="Write a CinC Challenge file for each record.")
    ] = False,
    weights: options.ChallengeWeights = None,
    combine: options.Combine = "mean",
    unstated: options.MetadataFlags,
    hosts: options.Hosts,
    trust_code: options.TrustCode = False,
) -> None:
    """Score one run, several classifiers as an ensemble, or several denoisers side by side."""
    from ecgjax import _api
    from ecgjax.cli._print import print_results
    from ecgjax.runtime._launch import job

    with job(*hosts, whole_pod=False):
        result = _api.evaluate(
            runs,
            data or None,
            out,
            split,
            reference,
            card=card,
            label_map=label_map,
            label_columns=label_column or (),
            by=by or (),
            sensitivity=sensitivity,
            specificity=specificity,
            challenge=challenge,
            combine=combine,
            weights=weights,
            trust_code=trust_code,
            **unstated._asdict(),
        )
        print(result.summary)
        print_results(result.tables, out, result.warnings)


def score(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="An evaluation, or CinC Challenge outputs.")
    ],
    reference: Annotated[Path, typer.Option(metavar="CSV", help="The table of labels.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Output folder. Default: the input DIR.")
    ] = None,
    label_column: options.LabelColumns = None,
    by: options.By = None,
    weights: options.ChallengeWeights = None,
    card: Annotated[
        str | None, typer.Option(metavar="NAME", help="The card, for third-party Challenge files.")
    ] = None,
) -> None:
    """Score saved predictions against a table of labels."""
    from ecgjax.cli._print import print_results
    from ecgjax.config._recipes import load_card
    from ecgjax.evaluation._outputs import check_destination, classifier_result, write_evaluation
    from ecgjax.evaluation._report import render_report
    from ecgjax.evaluation.scoring._rescore import evaluation_in, score_stored

    evaluation = evaluation_in(folder)
    check_destination(out := out or evaluation or folder / "scores")
    scored = score_stored(
        folder, reference, by or (), weights, load_card(card) if card else None, label_column or ()
    )
    result = classifier_result(scored)
    if evaluation and out.resolve() == evaluation.resolve():  # keep its other files
        write_evaluation(scored, out, render_report(scored))
    else:
        result.save(out)
    print(result.summary)
    print_results(result.tables, out, result.warnings)


def compare(
    first: Annotated[Path, typer.Argument(metavar="DIR_A", help="The folder of an evaluation.")],
    second: Annotated[Path, typer.Argument(metavar="DIR_B", help="Another, on the same records.")],
    as_json: options.AsJson = False,
) -> None:
    """Compare two evaluations: each score's B minus A, with a 95 % interval over patients."""
    from ecgjax._progress import warn
    from ecgjax.cli._print import print_table
    from ecgjax.evaluation.scoring._compare import compare_folders
    from ecgjax.evaluation.scoring._tables import comparison_tables

    result = compare_folders(first, second)
    if as_json:
        print(json.dumps(result, indent=1))
    else:
        kind = "simulated " * result.get("simulated", False)
        print(
            f"A is {first}, and B is {second}: {result['n']} cases of {result['patients']} "
            f"{kind}patients"
        )
        for table in comparison_tables(result):
            print_table(table)
    warn(*result["warnings"])
