"""The tables and files of a lead-erasure study, and the plot of Li Jiahao's figure 4.7."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ecgjax._files import write_csv, write_text
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.evaluation.scoring._tables import Table, change, figure
from ecgjax.plot._curves import new_axes
from ecgjax.plot._page import Plot, render_page
from ecgjax.studies.leads._columns import score_cells, score_head
from ecgjax.studies.leads._erasure import Case

_KINDS = {"set": "Reduced lead sets", "erased": "One lead erased", "alone": "One lead alone"}


def write_erasures(whole: Evaluation, cases: Sequence[Case], out: Path) -> None:
    page = render_page(
        "ecgjax.studies",
        "lead_erasure.html",
        _plots(cases),
        result=whole,
        tables=erasure_tables(cases),
    )
    out.mkdir(parents=True, exist_ok=True)
    write_csv(
        out / "results.csv",
        [
            "kind",
            "case",
            "leads",
            *score_head(whole.classes),
            "change",
            "change_low",
            "change_high",
        ],
        (
            [
                *(case.kind, case.name, " ".join(case.leads)),
                *score_cells(case.metrics, whole.classes),
                *(case.change, *(case.change_interval or (None, None))),
            ]
            for case in cases
        ),
    )
    write_text(out / "report.html", page)


def _by_kind(cases: Sequence[Case]) -> Iterator[tuple[str, list[Case]]]:
    """Group the cases by kind, each group starting with the all-lead case."""
    for kind, title in _KINDS.items():
        if group := [case for case in cases if case.kind == kind]:
            yield title, [cases[0], *group]
    if len(cases) == 1:
        yield "Leads", list(cases)


def erasure_tables(cases: Sequence[Case]) -> list[Table]:
    return [
        [[title, "Macro F1", "Change", "Precision", "Recall", "Macro AUC"], *map(_row, group)]
        for title, group in _by_kind(cases)
    ]


def _row(case: Case) -> list[str]:
    scores = case.metrics
    return [
        f"{case.name}: {' '.join(case.leads)}" if case.kind == "set" else case.name,
        figure(scores["macro_f1"], scores["intervals"]["macro_f1"]),
        change(case.change, case.change_interval, ""),
        *(figure(scores[key]) for key in ("macro_precision", "macro_recall", "macro_auc")),
    ]


def _plots(cases: Sequence[Case]) -> Iterator[Plot]:
    members = " Grey dots are the members." if len(cases[0].metrics["members"]) > 1 else ""
    for title, group in _by_kind(cases):
        yield title, f"Lines are 95 % intervals.{members}", _figure(group)


def _figure(cases: Sequence[Case]) -> Figure:
    plot, axes = new_axes("Macro F1", "")
    axes.axvline(cases[0].metrics["macro_f1"], color="0.7", linestyle=":")
    for place, scores in enumerate(case.metrics for case in cases):
        if len(members := [member["macro_f1"] for member in scores["members"]]) > 1:
            axes.plot(members, [place + 0.25] * len(members), ".", color="0.6")
        if bounds := scores["intervals"]["macro_f1"]:
            axes.plot(bounds, [place, place], color="C0", linewidth=1.3)
        axes.plot(scores["macro_f1"], place, "o", color="C0")
    axes.set_yticks(range(len(cases)), [case.name for case in cases])
    axes.set_ylim(len(cases) - 0.5, -0.5)
    return plot
