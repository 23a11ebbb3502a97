"""The models that a server has loaded, and the digests that identify them."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._version import __version__
from ecgjax.config._schema import Kind
from ecgjax.evaluation._ensemble import Combine, run_warnings
from ecgjax.holter._monitor import Monitor
from ecgjax.inference._answers import Answerer
from ecgjax.io._record import Record
from ecgjax.io.text._column_titles import is_lead
from ecgjax.measurement._measure import measure_examined
from ecgjax.measurement._quality import examine
from ecgjax.runs._members import open_members, open_runs, short_names
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER, FORMER_BEATS
from ecgjax.signal._preprocess import select_leads
from ecgjax.simulate._patients import simulated_record
from ecgjax.web._requests import one_line
from ecgjax.web._shapes import Facts, Finding, Group, Member, Model, Wording
from ecgjax.web._trace import Trace, trace_of


class Lineup(NamedTuple):
    ensemble: list[Run]
    beats: Path | None  # replaces the monitor's shipped beat classifier
    denoiser: Path | None


def sort_runs(folders: Sequence[Path]) -> Lineup:
    served: dict[Kind, list[tuple[Path, list[Run]]]] = {"records": [], "beats": [], "denoising": []}
    for folder in folders:
        (members := open_members(folder))[0].require(tuple(served), "serve")
        served[members[0].task.kind].append((folder, members))
    classifiers, *monitor = served.values()
    ensemble = [run for _, members in classifiers for run in members]
    return Lineup(ensemble or open_runs(None, "records", "serve"), *map(_at_most_one, monitor))


class Classifier:
    def __init__(self, runs: Sequence[Run], combine: Combine) -> None:
        self.runs, self._answerer = runs, Answerer(runs, combine)
        self.model = _describe(runs, combine)

    def takes(self, record: Record) -> bool:
        try:
            for run in self.runs:
                select_leads(record.signal[:1], record.leads, run.config.preprocess)
        except EcgjaxError:
            return False
        return True

    def examine(self, record: Record) -> tuple[Finding, Trace]:
        prediction = self._answerer.answer(record, seen := examine(record))
        explanation, traces = self._answerer.explain(record, prediction), seen.repaired.traces
        if traces is not None and len(traces) > len(record.signal):  # its columns were side by side
            record = replace(record, signal=traces)
        trace, attribution = trace_of(record, explanation)
        for vote, member in zip(prediction["members"], self.model.members, strict=True):
            vote["run"] = member.run
        details: dict[str, Any] = {
            "record": Facts.model_validate(record, from_attributes=True),
            "measurement": measure_examined(seen)[0].to_dict(),
            "device_measurements": record.device_measurements,
            "device_statements": [one_line(line)[:255] for line in record.device_statements[:50]],
        }
        return Finding(**prediction, **details, attribution=attribution), trace


class Served:
    """The loaded models, shared by threads. The given run folders are read only at the start."""

    def __init__(self, lineup: Lineup, combine: Combine) -> None:
        self._classifier, self._lineup = Classifier(lineup.ensemble, combine), lineup
        self.monitor = Monitor(lineup.beats, lineup.denoiser)
        self.classifier_model = self._classifier.model
        self.monitor_model = _describe(self.monitor.runs, "mean")
        self.sample = simulated_record("PVC")
        self._warm_up(lineup.ensemble)

    def takes(self, record: Record) -> bool:
        return (
            self._classifier.takes(record) or _is_handheld(record) or self._fallback.takes(record)
        )

    def examine(self, record: Record) -> tuple[Finding, Trace, Model]:
        """Classify a record, with the shipped model if it lacks the served models' leads."""
        classifier, notes = self._classifier, []
        if not classifier.takes(record) and _is_handheld(record):
            notes.append(f"its one lead, {record.leads[0]}, is taken as I, as on a watch")
            record = replace(record, leads=["I"])
        if not classifier.takes(record) and self._fallback.takes(record):
            notes.append("this server's model needs other leads, so the shipped ptbxl is used")
            classifier = self._fallback
        outcome = classifier.examine(replace(record, warnings=[*record.warnings, *notes]))
        return *outcome, classifier.model

    def monitor_for(self, model: Model) -> Monitor | None:
        """The monitor that a stream began with, even an earlier release's, or None if not here."""
        if model.id == self.monitor_model.id:
            return self.monitor
        return self._former_monitors.get(model.id)

    @cached_property
    def _fallback(self) -> Classifier:
        return Classifier(open_runs(None, "records", "serve"), "mean")

    @cached_property
    def _former_monitors(self) -> dict[str, Monitor]:
        monitors = (Monitor(FOLDER / name, self._lineup.denoiser) for name in FORMER_BEATS)
        return {_describe(monitor.runs, "mean").id: monitor for monitor in monitors}

    def _warm_up(self, runs: Sequence[Run]) -> None:
        """Compile each model once. Batch shapes do not depend on a record's length."""
        leads = list(dict.fromkeys(lead for run in runs for lead in run.config.preprocess.leads))
        fs, signal = self.sample.fs, self.sample.signal[:, 1]
        self.examine(Record(np.tile(signal[:, None], len(leads)), fs, leads))
        lead = self.monitor.runs[0].config.preprocess.leads[0]
        self.monitor.step(fs, lead, self.monitor.start(fs, lead), signal, last=True)


def _is_handheld(record: Record) -> bool:
    return len(record.leads) == 1 and not is_lead(record.leads[0])


def _at_most_one(opened: Sequence[tuple[Path, list[Run]]]) -> Path | None:
    folders = [folder for folder, _ in opened]
    if len(folders) > 1:
        raise EcgjaxError(f"{folders[1]}: does the same job as {folders[0]}; give one of them")
    return folders[0] if folders else None


def _describe(runs: Sequence[Run], combine: Combine) -> Model:
    """Describe an ensemble for clients, by run names and never by the server's paths."""
    names, card = short_names(runs), runs[0].manifest.card
    return Model(
        id=hashlib.sha256(" ".join([combine, *map(_digest, runs)]).encode()).hexdigest()[:32],
        classes=list(runs[0].manifest.classes),
        multilabel=card.multilabel,
        statements={
            name: Wording(text=statement.text, group=statement.group)
            for name, statement in card.statements.items()
        },
        groups=[Group(title=title, classes=names) for title, names in card.groups.items()],
        superclasses={
            name: list(members) for name, members in card.superclasses.items() if members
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
    """A hash of a run's weights and settings, unchanged by a move or by new keys with defaults."""
    settings = run.config.model_dump(
        mode="json",
        include={"model", "preprocess", "beats"},
        exclude={"beats": {"normal_boost"}},  # which format 6 had without naming it
        exclude_defaults=True,
    )
    thresholds = None if run.thresholds is None else run.thresholds.tolist()
    calibration = run.calibration and run.calibration.model_dump(exclude_defaults=True)
    facts = [settings, run.manifest.classes, thresholds, calibration]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for leaf in jax.tree.leaves(run.best_variables()):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
