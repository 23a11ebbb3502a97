"""The models that a server has loaded, and what tells them from any others."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._version import __version__
from ecgjax.config._schema import Task
from ecgjax.evaluation._ensemble import Combine, run_warnings
from ecgjax.holter._monitor import Monitor
from ecgjax.inference._answers import Answerer
from ecgjax.io._record import Record
from ecgjax.runs._members import open_members, open_runs, short_names
from ecgjax.runs._run import Run
from ecgjax.simulate._patients import simulated_record
from ecgjax.web._shapes import Facts, Finding, Member, Model, Wording
from ecgjax.web._trace import Trace, trace_of


class Lineup(NamedTuple):
    ensemble: list[Run]
    beats: Path | None  # in the monitor, in place of ours
    denoiser: Path | None


def sort_runs(folders: Sequence[Path]) -> Lineup:
    opened = [(folder, open_members(folder)) for folder in folders]
    for _, members in opened:
        if members[0].config.regression:
            members[0].require("records", "serve")
    runs = [run for _, members in opened for run in members if run.config.task == "records"]
    return Lineup(
        runs or open_runs(None, "records", "serve"),
        _only(opened, "beats"),
        _only(opened, "denoising"),
    )


class Served:
    """Threads share it. Nothing is read from the runs' folders, or compiled, after it is made."""

    def __init__(self, lineup: Lineup, combine: Combine) -> None:
        runs = lineup.ensemble
        self._answerer = Answerer(runs, combine)
        self.monitor = Monitor(lineup.beats, lineup.denoiser)
        self.classifier_model = _describe(runs, combine)
        self.monitor_model = _describe(self.monitor.runs, "mean")
        self.sample = simulated_record("PVC")
        self._compile(runs)

    def examine(self, record: Record) -> tuple[Finding, Trace]:
        answer = self._answerer.answer(record)
        trace, attribution = trace_of(record, self._answerer.explain(record, answer))
        for vote, member in zip(answer["members"], self.classifier_model.members, strict=True):
            vote["run"] = member.run
        facts = Facts.model_validate(record, from_attributes=True)
        return Finding(**answer, attribution=attribution, record=facts), trace

    def _compile(self, runs: Sequence[Run]) -> None:
        """Batches have one shape whatever a record's length, so one of each kind is enough."""
        leads = list(dict.fromkeys(lead for run in runs for lead in run.config.preprocess.leads))
        fs, signal = self.sample.fs, self.sample.signal[:, 1]
        self.examine(Record(np.tile(signal[:, None], len(leads)), fs, leads))
        lead = self.monitor.runs[0].config.preprocess.leads[0]
        self.monitor.step(fs, lead, self.monitor.start(fs, lead), signal, last=True)


def _only(opened: Sequence[tuple[Path, list[Run]]], task: Task) -> Path | None:
    found = [folder for folder, members in opened if members[0].config.task == task]
    if len(found) > 1:
        raise EcgjaxError(f"{found[1]}: does the same job as {found[0]}; give one of them")
    return found[0] if found else None


def _describe(runs: Sequence[Run], combine: Combine) -> Model:
    """It has the runs' names, and not the server's paths."""
    names = short_names(runs)
    return Model(
        id=hashlib.sha256(" ".join([combine, *map(_digest, runs)]).encode()).hexdigest()[:32],
        classes=list(runs[0].manifest.classes),
        multilabel=runs[0].manifest.card.multilabel,
        statements={
            name: Wording(text=own.text, group=own.group)
            for name, own in runs[0].manifest.card.statements.items()
        },
        combine=combine,
        members=[
            Member(run=name, network=run.config.model.name.rpartition(":")[2])
            for run, name in zip(runs, names, strict=True)
        ],
        warnings=run_warnings(runs, names=names),
        release=__version__,
    )


def _digest(run: Run) -> str:
    """The same after a move, and after an upgrade that adds keys with defaults."""
    settings = run.config.model_dump(
        mode="json", include={"model", "preprocess", "beats"}, exclude_defaults=True
    )
    thresholds = None if run.thresholds is None else run.thresholds.tolist()
    calibration = run.calibration and run.calibration.model_dump(exclude_defaults=True)
    facts = [settings, run.manifest.classes, thresholds, calibration]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for leaf in jax.tree.leaves(run.best_variables()):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
