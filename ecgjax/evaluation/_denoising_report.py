"""The tables, plots and files of the denoisers' evaluation."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from ecgjax.evaluation._outputs import result_of
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation.scoring._tables import Table
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.metrics._classification import Scores
from ecgjax.plot import _curves
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._log import read_log
from ecgjax.runs._run import Run
from ecgjax.simulate._noise import TEST_SNRS_DB

UNTREATED = "no denoising"


def _by_condition(metrics: Scores) -> dict[str, dict[tuple[str, int | None], Scores]]:
    return {
        method: {(row["mix"], row["input_snr_db"]): row for row in rows}
        for method, rows in metrics["denoising"].items()
    }


def level_table(metrics: Scores) -> Table:
    def cell(row: Scores) -> str:
        return "{:.1f} ({:.1f} to {:.1f})".format(row["snr_db"], *row["snr_interval"])

    keys = [*(("mean", level) for level in TEST_SNRS_DB), ("clean", None)]
    head = ["SNR out, dB", *(f"{level} dB in" for level in TEST_SNRS_DB), "Clean in"]
    methods = _by_condition(metrics)
    return [head, *([m, *(cell(methods[m][k]) for k in keys)] for m in methods if m != UNTREATED)]


def mix_table(metrics: Scores, level: int) -> Table:
    methods = _by_condition(metrics)
    mixes = [mix for mix, snr in methods[UNTREATED] if snr == level and mix != "mean"]
    return [[f"SNR / RMSE (mV) at {level} dB", *mixes]] + [
        [name, *("{snr_db:z.1f} / {rmse_mv:.3f}".format(**rows[mix, level]) for mix in mixes)]
        for name, rows in methods.items()
    ]


def denoising_result(
    runs: Sequence[Run], facts: Scores, scores: Scores, example: dict[str, np.ndarray]
) -> Result:
    """Build the `Result`. `example` is one window at 0 dB: clean, noisy, and from each run."""
    kind = "simulated " * facts["simulated"]
    summary = f"{scores['n']} {kind}windows in each condition: {facts['records']}"
    tables, sheet = [level_table(scores), mix_table(scores, 0)], partial(_sheet, scores)

    def report() -> str:
        mixes = [mix_table(scores, level) for level in TEST_SNRS_DB]
        page = {"metrics": scores | facts, "levels": tables[0], "mixes": mixes, "draws": DRAWS}
        plots = _plots(runs, scores, example)
        return render_page("ecgjax.evaluation", "denoising.html", plots, **page)

    return result_of(summary, facts, scores, tables, sheet, report, "denoising.csv")


def _sheet(metrics: Scores) -> Sheet:
    rows = (
        [
            name,
            mix,
            level,
            row["snr_db"],
            None if level is None else row["snr_db"] - level,
            row["rmse_mv"],
        ]
        for name, by_condition in _by_condition(metrics).items()
        for (mix, level), row in by_condition.items()
        if (name, level) != (UNTREATED, None)
    )
    head = ["method", "mix", "input_snr_db", "snr_db", "gain_db", "rmse_mv"]
    return Sheet(head, rows)


def _plots(runs: Sequence[Run], scores: Scores, example: dict[str, np.ndarray]) -> Iterator[Plot]:
    figure, axes = _curves.new_axes("SNR in, dB", "SNR out, dB")
    for name, by_condition in _by_condition(scores).items():
        values = [by_condition["mean", level]["snr_db"] for level in TEST_SNRS_DB]
        style = ":k" if name == UNTREATED else "o-"
        axes.plot(TEST_SNRS_DB, values, style, markersize=4, label=f" {name[-32:]}")
    axes.set_xticks(TEST_SNRS_DB)
    axes.legend(frameon=False, fontsize="small")
    yield "Output against input", "The mean over all mixes.", figure

    strips = _strips(dict(example), runs[0].config.preprocess.fs)
    yield "One window", "The first, with all the noises at 0 dB. Grey is clean.", strips
    if logs := {str(run.folder): log for run in runs if (log := read_log(run.folder))}:
        yield (
            "Training curves",
            "On each run's validation records.",
            _curves.training_figure(logs, "snr_db", "SNR out, dB"),
        )


def _strips(traces: dict[str, np.ndarray], fs: float) -> Figure:
    clean = traces.pop("clean")[: round(5 * fs)]
    figure = Figure(figsize=(5.2, max(4.4, 1.1 * len(traces))), layout="constrained")
    rows = figure.subplots(len(traces), sharex=True, sharey=True)
    for axes, (name, trace) in zip(rows, traces.items(), strict=True):
        time_s = np.arange(len(clean)) / fs
        axes.plot(time_s, clean, color="0.7", lw=1.6)
        axes.plot(time_s, trace[: len(clean)], color="C0", lw=0.7)
        axes.set_title(name[-48:], loc="left", fontsize="small")
        axes.set(ylabel="mV")
        axes.spines[["top", "right"]].set_visible(False)
    rows[-1].set(xlabel="Seconds")
    return figure
