"""The noise study's table, plots and files."""

from collections.abc import Iterator
from pathlib import Path

from ecgjax._files import write_csv, write_text
from ecgjax.evaluation.scoring._tables import Table, change, figure
from ecgjax.plot._curves import new_axes
from ecgjax.plot._page import Plot, render_page
from ecgjax.studies._noise import Condition, NoiseStudy

_FIGURES = {"accuracy": "Accuracy", "macro_f1": "Macro F1"}


def _noise(condition: Condition) -> str:
    return "none" if condition.snr_db is None else f"{condition.snr_db:g} dB"


def noise_table(study: NoiseStudy) -> Table:
    classes = [f"F1 {name}" for name in study.plain.classes]
    table = [["Noise", "Signal", "Accuracy", "Gain by denoising", "Macro F1", *classes]]
    for before, condition in zip([None, *study.conditions], study.conditions, strict=False):
        scores, signal = condition.metrics, "denoised" if condition.denoised else "as it is"
        gained = scores["accuracy"] - before.metrics["accuracy"] if before else None
        accuracy = figure(scores["accuracy"], scores["intervals"]["accuracy"])
        f1s = map(figure, (scores["macro_f1"], *(x["f1"] for x in scores["per_class"].values())))
        gain = change(gained, condition.change_interval, "")
        table.append([_noise(condition), signal, accuracy, gain, *f1s])
    return table


def write_noise_study(study: NoiseStudy, out: Path) -> None:
    report = render_page(
        "ecgjax.studies", "noise.html", _plots(study), study=study, table=noise_table(study)
    )
    out.mkdir(parents=True, exist_ok=True)
    head = ["snr_db", "denoised", "n", *_FIGURES, *(f"f1_{name}" for name in study.plain.classes)]
    rows = (
        [
            condition.snr_db,
            int(condition.denoised),
            *(condition.metrics[key] for key in ("n", *_FIGURES)),
            *(row["f1"] for row in condition.metrics["per_class"].values()),
        ]
        for condition in study.conditions
    )
    write_csv(out / "results.csv", head, rows)
    write_text(out / "report.html", report)


def _plots(study: NoiseStudy) -> Iterator[Plot]:
    for key, title in _FIGURES.items():
        plot, axes = new_axes("Added noise, as SNR", title)
        for denoised, label in enumerate(("as it is", "denoised")):
            series = [c for c in study.conditions if c.denoised == denoised]
            axes.plot([*map(_noise, series)], [c.metrics[key] for c in series], "o-", label=label)
        axes.legend(frameon=False)
        yield title, "The same beats in every condition.", plot
