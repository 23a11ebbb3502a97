"""A finished sweep as tables, plots and files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ecgjax._files import write_csv, write_text
from ecgjax.evaluation.scoring._tables import Table, figure
from ecgjax.plot._curves import new_axes
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._run import Run
from ecgjax.studies._outcomes import (
    F1,
    LOSS,
    Factor,
    best_fold,
    by_row,
    count_diverged,
    kept,
    mean_score,
    range_analysis,
)
from ecgjax.studies._trials import Outcome

_SCORES = (LOSS, "validation_accuracy", F1)
_TITLES = {LOSS: "Validation loss", F1: "Validation macro F1"}


def write_summary(outcomes: Sequence[Outcome], out: Path) -> None:
    factors, members = range_analysis(outcomes), kept(outcomes)
    write_csv(
        out / "results.csv",
        ["trial", "row", "fold", *outcomes[0].trial.levels, "status", "best_step", *_SCORES, "run"],
        (
            [
                *(o.trial.index, o.trial.row, o.trial.fold, *o.trial.levels.values()),
                "kept" if o in members else "finished" if o.selection else "diverged",
                o.selection.best_step if o.selection else None,
                *map(o.scores.get, _SCORES),
                o.folder.relative_to(out).as_posix(),
            ]
            for o in outcomes
        ),
    )
    write_csv(
        out / "ranges.csv",
        ["factor", "level", "trials", "diverged", LOSS, F1, "loss_range", "macro_f1_range"],
        (
            [
                *(factor.name, level, len(group), count_diverged(group)),
                *(mean_score(group, score) for score in _TITLES),
                *map(factor.range, _TITLES),
            ]
            for factor in factors
            for level, group in factor.levels.items()
        ),
    )
    page = render_page(
        "ecgjax.studies",
        "sweep.html",
        _plots(factors),
        out=out,
        example=example_run(outcomes),
        trials=len(outcomes),
        members=len(members),
        diverged=count_diverged(outcomes),
        rows=row_table(outcomes),
        ranges=range_table(outcomes),
    )
    write_text(out / "report.html", page)


def example_run(outcomes: Sequence[Outcome]) -> Run:
    """Any of the runs, for what they all share."""
    return Run.open(outcomes[0].folder)


def row_table(outcomes: Sequence[Outcome]) -> Table:
    factors = map(_short, outcomes[0].trial.levels)
    table = [["Row", *factors, "Mean loss", "Mean F1", "Kept fold", "Its loss", "Diverged"]]
    for folds in by_row(outcomes):
        trial, best = folds[0].trial, best_fold(folds)
        means = (figure(mean_score(folds, score)) for score in _TITLES)
        choice = (str(best.trial.fold), figure(best.scores[LOSS])) if best else ("none", "n/a")
        table.append(
            [str(trial.row), *trial.levels.values(), *means, *choice, str(count_diverged(folds))]
        )
    return _without_empty_last_column(table)


def range_table(outcomes: Sequence[Outcome]) -> Table:
    table = [["Factor", "Level", "Trials", "Mean loss", "Mean F1", "Diverged"]]
    for factor in range_analysis(outcomes):
        for index, (level, group) in enumerate(factor.levels.items()):
            means = (figure(mean_score(group, score)) for score in _TITLES)
            name = "" if index else factor.name
            table.append([name, level, str(len(group)), *means, str(count_diverged(group))])
        table.append(["", "range", "", *(figure(factor.range(score)) for score in _TITLES), ""])
    return _without_empty_last_column(table)


def _short(key: str) -> str:
    return key.removesuffix(".name").rpartition(".")[2]


def _without_empty_last_column(table: Table) -> Table:
    return table if any(row[-1].strip("0") for row in table[1:]) else [row[:-1] for row in table]


def _plots(factors: Sequence[Factor]) -> Iterator[Plot]:
    for score, title in _TITLES.items():
        caption = "Dots are trials, and lines join each level's mean."
        yield f"{title} by factor", caption, _effects_figure(factors, score, title)


def _effects_figure(factors: Sequence[Factor], score: str, title: str) -> Figure:
    """Levels run down the side, so that long names fit and all factors share one scale."""
    plot, axes = new_axes(title, "")
    labels: dict[int, str] = {}
    for index, factor in enumerate(factors):
        top = len(labels) + index
        places = range(top, top + len(factor.levels))
        for place, (level, group) in zip(places, factor.levels.items(), strict=True):
            labels[place] = f"{_short(factor.name)} = {level[-24:]}"
            values = [outcome.scores[score] for outcome in group if outcome.scores]
            axes.plot(values, [place] * len(values), ".", color=f"C{index}", alpha=0.35)
        means = np.array([mean_score(group, score) for group in factor.levels.values()], float)
        axes.plot(means, places, marker="o", color=f"C{index}")
    axes.set_yticks(list(labels), list(labels.values()))
    axes.invert_yaxis()
    plot.set_figheight(max(3.0, 0.8 + 0.27 * max(labels)))
    return plot
