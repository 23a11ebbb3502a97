"""All that a prediction needs from its record. It takes no weights, so worker processes run it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ecgjax._errors import about
from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.inference._covariates import Needs, with_covariates
from ecgjax.inference._withholding import best_guess, voiding_faults
from ecgjax.io._read import read_among
from ecgjax.io._record import Record
from ecgjax.measurement._quality import Examined, examine
from ecgjax.runs._run import Run
from ecgjax.signal._findings import Kind, as_dicts
from ecgjax.signal._preprocess import condition_whole, lead_warnings, live_leads
from ecgjax.signal._repair import Repaired
from ecgjax.tasks._covariates import person_of
from ecgjax.tasks.units._unit import Case

Inputs = dict[Preprocess, Case]


class Checked(NamedTuple):
    inputs: Inputs
    live: list[str]
    is_unreadable: bool
    faults: list[Kind]
    remarks: dict[str, Any]  # the prediction's `warnings`, `quality` and `acceptable`


@dataclass(frozen=True)
class Intake:
    card: Card
    settings: tuple[Preprocess, ...]  # the members' distinct ones
    needs: Needs

    @classmethod
    def of(cls, runs: Sequence[Run]) -> Self:
        settings = tuple(dict.fromkeys(run.task.unit.preprocess for run in runs))
        return cls(runs[0].manifest.card, settings, Needs.of(runs))

    def read(self, count: int, hints: Hints, reference: Path | None, file: Path) -> Record:
        """One of a command's `count` files, with its covariates."""
        return with_covariates(read_among(count, file, hints, self.settings), self.needs, reference)

    def inputs(self, record: Record, repaired: Repaired | None = None) -> Inputs:
        how = partial(condition_whole, repaired=repaired)
        return {settings: conditioned(record, settings, how) for settings in self.settings}

    def check(self, record: Record, examined: Examined | None = None) -> Checked:
        record = with_covariates(record, self.needs)
        seen = examined or examine(record)
        is_unreadable = "unreadable" in seen.kinds
        faults = [] if is_unreadable else voiding_faults(self.card, seen)
        guess = best_guess(record, faults)
        inputs = self.inputs(guess, seen.repaired if guess is record else None)
        live = [lead for of, (signal, _) in inputs.items() for lead in live_leads(signal, of)]
        repairs = any(settings.repair for settings in inputs)
        findings = [x for x in seen.findings if repairs or x not in seen.repaired.findings]
        warnings = [text for text in record.warnings if text not in seen.repaired.explained]
        missing = [text for each in self.settings for text in lead_warnings(record, each)]
        if missing and not self.card.withheld(live):
            warnings += missing
        warnings += [str(x) for x in findings if x.kind != "flat"]  # a reader's warning
        remarks = {
            "warnings": list(dict.fromkeys(warnings)),
            "quality": as_dicts(findings),
            "acceptable": seen.is_acceptable,
        }
        return Checked(inputs, live, is_unreadable, faults, remarks)


def conditioned(
    record: Record,
    settings: Preprocess,
    how: Callable[[Record, Preprocess], np.ndarray] = condition_whole,
) -> Case:
    if not isinstance(record, Record):
        raise TypeError(f"expected a Record, not {type(record).__name__}; see read_record")
    with about(record.name):
        return how(record, settings), person_of(record)
