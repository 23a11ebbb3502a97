"""A finished lead study's tables and plots, after Li Jiahao's tables 4.4, 4.5 and figure 4.6."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_text
from ecgjax.evaluation.scoring._tables import Table, figure
from ecgjax.plot._curves import new_axes, unit_square
from ecgjax.plot._page import Plot, render_page
from ecgjax.runtime._lock import locked
from ecgjax.studies.leads._columns import TITLES, score_cells, score_head
from ecgjax.studies.leads._grid import ROC_POINTS, Cell


class GridSummary:
    def __init__(self, cells: Sequence[Cell], out: Path) -> None:
        self._cells, self._out = cells, out
        self._cases = {cell.trial.row: cell.trial.levels["case"] for cell in cells}
        self._models = list(dict.fromkeys(cell.trial.levels["model"] for cell in cells))
        if not (scored := [cell.metrics for cell in cells if cell.metrics]):
            raise EcgjaxError(
                f"{out}: every trial diverged; lower optimizer.learning_rate, in a new folder"
            )
        self.example, self._classes = scored[0], list(scored[0]["per_class"])
        self.warnings = list(dict.fromkeys(text for each in scored for text in each["warnings"]))
        if diverged := len(cells) - len(scored):
            self.warnings.append(f"{diverged} trial(s) diverged; the means leave them out")

    def write(self) -> None:
        rows = (
            [
                *(t.index, t.levels["model"], t.row, " ".join(t.config.preprocess.erase)),
                "finished" if metrics else "diverged",
                *score_cells(metrics, self._classes),
                t.folder(Path()).as_posix(),
            ]
            for t, metrics in ((cell.trial, cell.metrics) for cell in self._cells)
        )
        head = ["trial", "model", "case", "erased", "status", *score_head(self._classes), "run"]
        page = render_page(
            "ecgjax.studies",
            "lead_grid.html",
            self._plots(),
            example=self.example,
            trials=len(self._cells),
            warnings=self.warnings,
            cases=self.case_table(),
            tables=[self.score_table(key) for key in TITLES],
            classes=self._class_table(),
        )
        with locked(self._out):
            write_csv(self._out / "results.csv", head, rows)
            write_text(self._out / "report.html", page)

    def case_table(self) -> Table:
        return [["Case", "Leads"], *([str(number), name] for number, name in self._cases.items())]

    def score_table(self, key: str) -> Table:
        table = [[TITLES[key], *(f"Case {number}" for number in self._cases)]]
        for model in self._models:
            table.append([model, *(figure(self._mean(key, case, model)) for case in self._cases)])
        means = ["Mean", *(figure(self._mean(key, case)) for case in self._cases)]
        return [*table, means] if len(self._models) > 1 else table

    def _class_table(self) -> Table:
        return [["Model", "Case", "Macro F1", *self._classes]] + [
            [
                cell.trial.levels["model"],
                str(cell.trial.row),
                figure(cell.metrics["macro_f1"], cell.metrics["intervals"]["macro_f1"]),
                *(figure(row["f1"]) for row in cell.metrics["per_class"].values()),
            ]
            for cell in self._cells
            if cell.metrics
        ]

    def _mean(self, key: str, case: int, model: str | None = None) -> float | None:
        values = [
            cell.metrics[key]
            for cell in self._cells
            if cell.metrics
            and cell.trial.row == case
            and model in (None, cell.trial.levels["model"])
        ]
        defined = [value for value in values if value is not None]
        return fmean(defined) if defined else None

    def _plots(self) -> Iterator[Plot]:
        yield "Scores by case", "Means over the models.", self._means_figure()
        for model in self._models:
            yield f"Macro ROC: {model}", "The classes' mean sensitivity.", self._roc_figure(model)

    def _means_figure(self) -> Figure:
        plot, axes = new_axes("", "")
        places = np.arange(len(self._cases))
        for shift, key, marker in zip((-0.2, 0, 0.2), TITLES, "^vo", strict=False):
            means = np.array([self._mean(key, case) for case in self._cases], float)
            axes.plot(means, places + shift, marker, label=TITLES[key])
        axes.set_yticks(places, [f"{number}: {name}" for number, name in self._cases.items()])
        axes.set_yticks(places[1:] - 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.grid(axis="y", which="minor", color="0.9")
        axes.set_ylim(len(places) - 0.5, -0.5)
        plot.legend(loc="outside lower center", ncols=3, frameon=False)
        return plot

    def _roc_figure(self, model: str) -> Figure:
        plot, axes = unit_square("1 - specificity", "Sensitivity")
        for cell in self._cells:
            if cell.trial.levels["model"] == model and cell.metrics and cell.metrics["macro_roc"]:
                case = cell.trial.row
                label = f"{case}: {self._cases[case]} (AUC {figure(cell.metrics['macro_auc'])})"
                curve = [0, *ROC_POINTS], [0, *cell.metrics["macro_roc"]]
                axes.plot(*curve, color=f"C{case - 1}", linewidth=1.3, label=label)
        if len(axes.lines) > 1:
            axes.legend(loc="lower right", fontsize="small")
        return plot
