"""Scoring a trained run with leads erased (extends Li Jiahao, 2023, section 4.4.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._leads import LEAD_SETS
from ecgjax._progress import progress
from ecgjax.evaluation._ensemble import Combine, open_all
from ecgjax.evaluation._evaluate import Evaluator, LeadChange
from ecgjax.evaluation._records import Request
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.metrics._bootstrap import interval
from ecgjax.metrics._classification import Scores
from ecgjax.signal._limbs import lacking, reduce_to


@dataclass(frozen=True)
class Case:
    kind: str  # all, set, erased or alone
    name: str
    leads: Sequence[str]  # the leads that remain
    metrics: Scores
    change: float  # of macro F1, from all leads
    change_interval: list[float] | None


def erase_leads(run: Path, request: Request, combine: Combine) -> tuple[Evaluation, list[Case]]:
    """Return the all-lead evaluation, and the scores of every case, with all leads first."""
    runs = open_all([run])
    runs[0].require("records", "a lead study")
    evaluate = Evaluator(runs, request)
    whole = evaluate(combine)
    if not (full := whole.metrics):
        raise EcgjaxError(
            f"{whole.description}: none has one of the run's classes to score against; give "
            "labels with --reference"
        )
    leads = list(dict.fromkeys(lead for r in evaluate.runs for lead in r.config.preprocess.leads))
    cases, changes = [Case("all", "all leads", leads, full, 0.0, None)], list(_changes(leads))
    with progress("taking leads away", len(changes)) as advance:
        for kind, name, given, change in changes:
            result = evaluate(combine, change)
            metrics = result.metrics
            assert metrics  # the records are the same
            paired = interval(result.draws["macro_f1"] - whole.draws["macro_f1"])
            cases.append(
                Case(kind, name, given, metrics, metrics["macro_f1"] - full["macro_f1"], paired)
            )
            advance(1, "")
    return whole, cases


def _changes(leads: Sequence[str]) -> Iterator[tuple[str, str, Sequence[str], LeadChange]]:
    """Each case's lead change. A reduced set is handled as in `predict`; an erased lead is 0."""
    for name, kept in LEAD_SETS.items():
        if len(lacking(kept, leads)) < len(leads) and not set(leads) <= set(kept):
            yield "set", name, kept, partial(reduce_to, kept=kept)
    for lead in leads if len(leads) > 1 else ():
        yield "erased", f"no {lead}", [o for o in leads if o != lead], partial(_without, lead)
    for lead in leads if len(leads) > 2 else ():
        yield "alone", f"only {lead}", [lead], partial(reduce_to, kept=[lead])


def _without(lead: str, signal: np.ndarray, leads: Sequence[str]) -> np.ndarray:
    return signal * np.array([name != lead for name in leads])
