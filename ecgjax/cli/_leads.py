"""ecgjax leads."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options
from ecgjax.runtime._storage import location

if TYPE_CHECKING:
    from ecgjax.config._card import Card
    from ecgjax.config._schema import Config
    from ecgjax.evaluation._ensemble import Combine
    from ecgjax.evaluation._records import Request


def leads(
    subject: Annotated[
        str,
        typer.Argument(metavar="RECIPE_OR_RUN", help="A recipe, a run or sweep folder, or ptbxl."),
    ],
    *,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The study's folder.")] = None,
    data: options.Folders = None,
    overrides: options.Overrides,
    trial: options.Trial = None,
    only_list: options.OnlyList = False,
    split: options.Split = None,
    combine: options.Combine = "mean",
    hosts: options.Hosts,
    trust_code: options.TrustCode = False,
) -> None:
    """Lead ablation: retrain a recipe without some leads, or erase them for a trained run."""
    folder = location(subject)
    is_run = _is_run(subject, folder)
    flags = {"--set": overrides.settings, "--trial": trial is not None, "--list": only_list}
    for flag, given in (flags if is_run else {"--split": split}).items():
        if given:
            kind, other = ("run", "recipe") if is_run else ("recipe", "run")
            raise EcgjaxError(f"{subject}: is a {kind}, and {flag} is for a {other}; drop it")
    recipe = None if is_run else options.resolve_recipe(subject, overrides)
    if recipe and only_list:
        return _list(*recipe)
    if not out:
        raise EcgjaxError("no --out: give the study a folder")

    from ecgjax.evaluation._records import Request
    from ecgjax.runtime._launch import job

    with job(*hosts, whole_pod=not is_run):
        if recipe:
            _retrain(*recipe, data or [], out, trial)
        else:
            request = Request(
                data or (),
                split,
                overrides.reference,
                overrides.unstated.hints(),
                label_columns=overrides.label_column or (),
            )
            _erase(folder, request, combine, out)


def _is_run(subject: str, folder: Path) -> bool:
    """Whether the subject is a run. Any folder is, unless it just shares a recipe's name."""
    from ecgjax.config._recipes import shipped
    from ecgjax.runs._shipped import is_run

    if subject in shipped("configs"):
        return any((folder / name).exists() for name in ("run.json", "ensemble.json"))
    return folder.is_dir() or is_run(folder)


def _list(config: "Config", card: "Card") -> None:
    from ecgjax.cli._print import print_table
    from ecgjax.studies.leads._grid import grid_trials

    rows = [[str(t.index), *t.levels.values()] for t in grid_trials(config, card)]
    print_table([["Trial", "Model", "Case"], *rows])


def _retrain(
    config: "Config", card: "Card", data: list[Path], out: Path, trial: int | None
) -> None:
    from ecgjax.cli._print import print_results
    from ecgjax.runtime._hosts import together
    from ecgjax.studies.leads._grid import run_grid
    from ecgjax.studies.leads._grid_summary import GridSummary

    cells = run_grid(config, card, data, out, trial)
    with together():
        if cells:
            summary = GridSummary(cells, out)
            summary.write()
            kind = "simulated " if summary.example["simulated"] else ""
            print(f"{out}: {len(cells)} trials, on {summary.example['n']} {kind}test records")
            tables = [summary.case_table(), summary.score_table("macro_f1")]
            print_results(tables, out, summary.warnings)


def _erase(run: Path, request: "Request", combine: "Combine", out: Path) -> None:
    from ecgjax.cli._print import print_results
    from ecgjax.runtime._hosts import on_first
    from ecgjax.studies._destination import check_study_destination
    from ecgjax.studies.leads import _erasure_summary as summary
    from ecgjax.studies.leads._erasure import erase_leads

    on_first(lambda: check_study_destination(out))
    whole, cases = erase_leads(run, request, combine)
    on_first(lambda: summary.write_erasures(whole, cases, out))
    kind = "simulated " if whole.simulated else ""
    print(f"{len(whole.predictions.truth)} {kind}records scored: {whole.description}")
    print_results(summary.erasure_tables(cases), out, whole.warnings)
