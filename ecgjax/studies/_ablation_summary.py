"""An ablation's table, forest plot and report."""

from collections.abc import Iterator
from pathlib import Path

from ecgjax._files import replacing, write_csv, write_text
from ecgjax.evaluation.scoring._tables import TITLES, Table, change
from ecgjax.plot._figure import Figure
from ecgjax.plot._forest import forest
from ecgjax.plot._page import Plot, render_page
from ecgjax.studies._ablation import Effect, Findings

_LOWER_IS_BETTER = ("mae", "rmse_mv")


def _title(key: str) -> str:
    return f"{'Change' if key in _LOWER_IS_BETTER else 'Gain'} in {TITLES[key]}"


def claim_table(findings: Findings) -> Table:
    def cell(effect: Effect | None) -> str:
        return change(effect.difference, (effect.low, effect.high)) if effect else "n/a"

    rows = [["Claim", "The paper", *map(_title, findings.shown), "Parameters"]]
    for claim, effects, sizes in findings.each:
        parameters = " against ".join(f"{size:,}" for size in dict.fromkeys(sizes))
        rows.append(
            [claim.name, claim.paper, *(cell(effects.get(k)) for k in findings.shown), parameters]
        )
    return rows


def write_ablation(findings: Findings, out: Path) -> None:
    head = ["claim", "score", "with", "without", "difference", "low", "high"]
    write_csv(
        out / "results.csv",
        [*head, "parameters_with", "parameters_without", "paper"],
        (
            [claim.name, key, *effect[:2], effect.difference, *effect[2:], *sizes, claim.paper]
            for claim, effects, sizes in findings.each
            for key, effect in effects.items()
        ),
    )
    with replacing(out / "forest.png") as file:
        _forest(findings, findings.shown[0]).savefig(file, format="png", dpi=150)
    plots, table = _plots(findings), claim_table(findings)
    page = render_page("ecgjax.studies", "ablation.html", plots, findings=findings, table=table)
    write_text(out / "report.html", page)


def _forest(findings: Findings, key: str) -> Figure:
    each = ((claim.name, effects[key]) for claim, effects, _ in findings.each if effects)
    rows = {name: (effect.difference, effect.low, effect.high) for name, effect in each}
    return forest(rows, f"{_title(key)}{', on simulated records' * findings.simulated}")


def _plots(findings: Findings) -> Iterator[Plot]:
    for key in findings.shown:
        side = "left" if key in _LOWER_IS_BETTER else "right"
        caption = f"To the {side} of the line, the score is better."
        yield TITLES[key], caption, _forest(findings, key)
