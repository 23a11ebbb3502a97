"""ecgjax sweep."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options


def sweep(
    recipe: options.Recipe,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The sweep's folder.")] = None,
    data: options.Folders = None,
    settings: options.Settings = None,
    trial: options.Trial = None,
    only_list: options.OnlyList = False,
    reference: options.Reference = None,
    fs: options.Rate = None,
    units: options.Units = None,
    leads: options.Leads = None,
    coordinator: options.Coordinator = None,
    num_processes: options.Processes = None,
    process_id: options.ProcessId = None,
) -> None:
    """Train each row of a design on k folds, and keep an ensemble. The same command resumes."""
    config, card = options.resolve_recipe(recipe, settings, fs, units, leads, reference)
    varied = {"split.fold"}.union(config.sweep.factors, *config.sweep.rows)
    for key in (setting.partition("=")[0].strip() for setting in settings or ()):
        if key in varied:
            raise EcgjaxError(f"--set {key}: the sweep varies it; change [sweep], or use --trial")

    from ecgjax.cli._print import print_table
    from ecgjax.runtime._launch import job
    from ecgjax.studies import _summary, _sweep

    if only_list:
        trials = _sweep.list_trials(config, card, out)
        rows = [[*map(str, (t.index, t.row, t.fold)), *t.levels.values()] for t in trials]
        print_table([["Trial", "Row", "Fold", *trials[0].levels], *rows])
        return
    if not out:
        raise EcgjaxError("no --out: give the sweep a folder, or see its trials with --list")
    with job(coordinator, num_processes, process_id):
        if outcomes := _sweep.run_sweep(config, card, data or (), out, trial):
            kind = (
                " on simulated records" if _summary.example_run(outcomes).manifest.simulated else ""
            )
            print(f"{out}: {len(outcomes)} trials{kind}. These are validation figures.")
            print_table(_summary.row_table(outcomes))
            print_table(_summary.range_table(outcomes))
            print(f"\nReport: {out / 'report.html'}\nTest scores: ecgjax evaluate {out} --out DIR")
