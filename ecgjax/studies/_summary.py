"""A finished sweep as tables, plots and files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ecgjax._files import write_csv, write_text
from ecgjax.evaluation.scoring._tables import TITLES, Table, figure
from ecgjax.plot._curves import new_axes
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._run import Run
from ecgjax.studies._outcomes import (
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


def _scores(outcomes: Sequence[Outcome]) -> tuple[list[str], dict[str, str]]:
    """The validation scores to list, and the titles of the loss and of the main score."""
    keys = example_run(outcomes).task.heads[0].VALIDATED
    listed = [LOSS, *(f"validation_{key}" for key in keys)]
    return listed, {LOSS: "loss", listed[-1]: TITLES[keys[-1]].removeprefix("Macro ")}


def write_summary(outcomes: Sequence[Outcome], out: Path) -> None:
    factors, members = range_analysis(outcomes), kept(outcomes)
    listed, titles = _scores(outcomes)
    ranges = (f"{score.removeprefix('validation_')}_range" for score in titles)
    write_csv(
        out / "results.csv",
        ["trial", "row", "fold", *outcomes[0].trial.levels, "status", "best_step", *listed, "run"],
        (
            [
                *(o.trial.index, o.trial.row, o.trial.fold, *o.trial.levels.values()),
                "kept" if o in members else "finished" if o.selection else "diverged",
                o.selection.best_step if o.selection else None,
                *map(o.scores.get, listed),
                o.folder.relative_to(out).as_posix(),
            ]
            for o in outcomes
        ),
    )
    write_csv(
        out / "ranges.csv",
        ["factor", "level", "trials", "diverged", *titles, *ranges],
        (
            [
                *(factor.name, level, len(group), count_diverged(group)),
                *(mean_score(group, score) for score in titles),
                *map(factor.range, titles),
            ]
            for factor in factors
            for level, group in factor.levels.items()
        ),
    )
    page = render_page(
        "ecgjax.studies",
        "sweep.html",
        _plots(factors, titles),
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
    """Any one of the runs, to read the settings that all share."""
    return Run.open(outcomes[0].folder)


def row_table(outcomes: Sequence[Outcome]) -> Table:
    factors, titles = map(_short, outcomes[0].trial.levels), _scores(outcomes)[1]
    headings = map("Mean {}".format, titles.values())
    table = [["Row", *factors, *headings, "Kept fold", "Its loss", "Diverged"]]
    for folds in by_row(outcomes):
        trial, best = folds[0].trial, best_fold(folds)
        means = (figure(mean_score(folds, score)) for score in titles)
        choice = (str(best.trial.fold), figure(best.scores[LOSS])) if best else ("none", "n/a")
        table.append(
            [str(trial.row), *trial.levels.values(), *means, *choice, str(count_diverged(folds))]
        )
    return _without_empty_last_column(table)


def range_table(outcomes: Sequence[Outcome]) -> Table:
    titles = _scores(outcomes)[1]
    table = [["Factor", "Level", "Trials", *map("Mean {}".format, titles.values()), "Diverged"]]
    for factor in range_analysis(outcomes):
        for index, (level, group) in enumerate(factor.levels.items()):
            means = (figure(mean_score(group, score)) for score in titles)
            name = "" if index else factor.name
            table.append([name, level, str(len(group)), *means, str(count_diverged(group))])
        table.append(["", "range", "", *(figure(factor.range(score)) for score in titles), ""])
    return _without_empty_last_column(table)


def _short(key: str) -> str:
    return key.removesuffix(".name").rpartition(".")[2]


def _without_empty_last_column(table: Table) -> Table:
    return table if any(row[-1].strip("0") for row in table[1:]) else [row[:-1] for row in table]


def _plots(factors: Sequence[Factor], titles: dict[str, str]) -> Iterator[Plot]:
    for score, name in titles.items():
        title = f"Validation {name}"
        caption = "Dots are trials, and lines join each level's mean."
        yield f"{title} by factor", caption, _effects_figure(factors, score, title)


def _effects_figure(factors: Sequence[Factor], score: str, title: str) -> Figure:
    """A main-effects plot. Levels run down the side, so long names fit and all share a scale."""
    plot, axes = new_axes(title, "")
    labels: dict[int, str] = {}
    for index, factor in enumerate(factors):
        top = len(labels) + index
        places = range(top, top + len(factor.levels))
        for place, (level, group) in zip(places, factor.levels.items(), strict=True):
            labels[place] = f"{_short(factor.name)} = {level[-24:]}"
            values = [outcome.scores[score] for outcome in group if score in outcome.scores]
            axes.plot(values, [place] * len(values), ".", color=f"C{index}", alpha=0.35)
        means = np.array([mean_score(group, score) for group in factor.levels.values()], float)
        axes.plot(means, places, marker="o", color=f"C{index}")
    axes.set_yticks(list(labels), list(labels.values()))
    axes.invert_yaxis()
    plot.set_figheight(max(3.0, 0.8 + 0.27 * max(labels)))
    return plot
