"""The `ecgjax sweep`, `noise` and `ablate` commands."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options

if TYPE_CHECKING:
    from ecgjax.config._card import Card
    from ecgjax.config._schema import Config


def sweep(
    recipe: options.Recipe,
    *,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The sweep's folder.")] = None,
    data: options.Folders = None,
    overrides: options.Overrides,
    trial: options.Trial = None,
    only_list: options.OnlyList = False,
    hosts: options.Hosts,
) -> None:
    """Cross-validate a hyperparameter sweep, and keep an ensemble. Repeat the command to resume."""
    config, card = options.resolve_recipe(recipe, overrides)
    refuse_swept_keys(config, overrides, "use --trial")

    from ecgjax.cli._print import print_table
    from ecgjax.runtime._launch import job
    from ecgjax.studies import _sweep

    if only_list:
        trials = _sweep.list_trials(config, card, out)
        rows = [[*map(str, (t.index, t.row, t.fold)), *t.levels.values()] for t in trials]
        print_table([["Trial", "Row", "Fold", *trials[0].levels], *rows])
        return
    if not out:
        raise EcgjaxError("no --out: give the sweep a folder, or see its trials with --list")
    with job(*hosts):
        train_sweep(config, card, data or (), out, trial)


def refuse_swept_keys(config: "Config", overrides: options.Overrides, remedy: str) -> None:
    """Refuse a `--set` of a key that the sweep's trials would overwrite."""
    swept = {"split.fold"}.union(config.sweep.factors, *config.sweep.rows)
    for key in (setting.partition("=")[0].strip() for setting in overrides.settings or ()):
        if key in swept:
            raise EcgjaxError(f"--set {key}: the sweep varies it; change [sweep], or {remedy}")


def train_sweep(
    config: "Config", card: "Card", data: Sequence[Path], out: Path, trial: int | None = None
) -> None:
    """Train the remaining trials, and print the results once all have ended. Call it in a `job`."""
    from ecgjax.cli._print import print_table
    from ecgjax.studies import _summary, _sweep

    if outcomes := _sweep.run_sweep(config, card, data, out, trial):
        source = " on simulated records" * _summary.example_run(outcomes).manifest.simulated
        print(f"{out}: {len(outcomes)} trials{source}. These are validation figures.")
        print_table(_summary.row_table(outcomes))
        print_table(_summary.range_table(outcomes))
        print(f"\nReport: {out / 'report.html'}\nTest scores: ecgjax evaluate {out} --out DIR")


def noise(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A beat classifier's folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder.")],
    *,
    data: options.Folders = None,
    split: options.Split = None,
    denoiser: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="A denoiser's run, in place of the shipped one."),
    ] = None,
    snr: Annotated[
        list[float] | None,
        typer.Option(metavar="DB", help="Input SNR. May be repeated. Default: 12, 6, 0 and -6."),
    ] = None,
    combine: options.Combine = "mean",
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Score a beat classifier on clean, noisy and denoised signals."""
    if not all(-40 <= level <= 100 for level in snr or ()):
        raise EcgjaxError("--snr is in dB; give values from -40 to 100")

    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._records import Request
    from ecgjax.runtime._compile_cache import compile_cache
    from ecgjax.simulate._noise import TEST_SNRS_DB
    from ecgjax.studies._destination import check_study_destination
    from ecgjax.studies._noise import study_noise
    from ecgjax.studies._noise_summary import noise_table, write_noise_study

    levels = sorted(set(snr or TEST_SNRS_DB), reverse=True)
    check_study_destination(out)
    request = Request(data or (), split, None, unstated.hints())
    with compile_cache():
        study = study_noise(run, denoiser, request, levels, combine)
    write_noise_study(study, out)
    print(f"{len(study.plain.predictions.truth)} beats scored: {study.plain.description}")
    print_results([noise_table(study)], out, study.warnings)


def ablate(
    recipe: options.Recipe,
    *,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The study's folder.")] = None,
    data: options.Folders = None,
    overrides: options.Overrides,
    trial: options.Trial = None,
    only_list: options.OnlyList = False,
    hosts: options.Hosts,
) -> None:
    """Train an ablation's arms with several seeds, and compare them. Repeat it to resume."""
    config, card = options.resolve_recipe(recipe, overrides)

    from ecgjax.cli._print import print_results, print_table
    from ecgjax.runtime._hosts import together
    from ecgjax.runtime._launch import job
    from ecgjax.runtime._lock import locked
    from ecgjax.studies._ablation import ablation_trials, run_ablation
    from ecgjax.studies._ablation_summary import claim_table, write_ablation

    if only_list:
        rows = [[str(t.index), *t.levels.values()] for t in ablation_trials(config, card)]
        print_table([["Trial", "Arm", "Seed"], *rows])
        return
    if not out:
        raise EcgjaxError("no --out: give the study a folder, or see its trials with --list")
    with job(*hosts):
        findings = run_ablation(config, card, data or (), out, trial)
        with together():
            if findings:
                with locked(out):
                    write_ablation(findings, out)
                print(
                    f"{out}: on {findings.records} {'simulated ' * findings.simulated}test records"
                )
                print_results([claim_table(findings)], out, findings.warnings)
