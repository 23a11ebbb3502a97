"""Scoring a segmenter, sample by sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_json
from ecgjax._progress import progress
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.evaluation._ensemble import run_warnings
from ecgjax.evaluation._outputs import clear_earlier
from ecgjax.evaluation._records import Request, find_overlap, gather
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation.scoring._evaluation import FORMAT_VERSION
from ecgjax.io._skipped import write_skipped
from ecgjax.metrics._samples import sample_confusion, sample_scores
from ecgjax.runs._run import Run
from ecgjax.runs._segmenting_pass import Labeller
from ecgjax.signal._gaps import stretches

_HEAD = ["record", "lead", "prediction", "start_s", "end_s"]


def evaluate_segmenter(runs: Sequence[Run], request: Request) -> Result:
    """Its predictions are the stretches of each class but the first."""
    run, settings = runs[0], runs[0].config.preprocess
    if runs[1:] or request.by or not run.config.segment:
        raise EcgjaxError(f"{run.name}: is a segmenter; evaluate it alone, and without --by")
    records, classes = gather(runs, request), list(run.manifest.classes)
    labels = SampleLabels(records.dataset, records.names, run.config.segment)
    label = Labeller(run.model, run.best_variables(), settings.slice_length, batch=8)
    confusion, rows = np.zeros((len(classes),) * 2, int), []
    with progress("evaluating", len(records.names)) as advance:
        for name in records.names:
            found = label(signal := records.dataset.read(name)[0])
            if name in labels.of:
                confusion += sample_confusion(
                    np.where(signal.any(axis=0), labels.of[name], -1), found
                )
            for lead, answers in zip(settings.leads, found.argmax(axis=2).T, strict=True):
                spans = sorted(
                    (*own, c) for c in range(1, len(classes)) for own in stretches(answers == c)
                )
                rows += [
                    [name, lead, classes[c], a / settings.fs, b / settings.fs] for a, b, c in spans
                ]
            advance(1, "")

    trained_on, warnings = find_overlap(runs, [records.dataset.entries[n] for n in records.names])
    warnings, skipped = (
        [*warnings, *records.warnings, *run_warnings(runs)],
        records.skipped + labels.skipped,
    )
    scores = sample_scores(confusion, classes)
    more = {"records": records.description, "trained_on": trained_on, "warnings": warnings}
    metrics = {"format_version": FORMAT_VERSION, **scores, **more} if labels.of else None
    table = [["Class", "Samples", "Precision", "Sensitivity", "F1"]] + [
        [name, f"{n:,}", *("n/a" if value is None else f"{value:.3f}" for value in rest)]
        for name, (n, *rest) in ((name, row.values()) for name, row in scores["per_class"].items())
    ]

    def write(out: Path) -> None:
        clear_earlier(out)
        write_csv(out / "predictions.csv", _HEAD, rows)
        write_skipped(skipped, out)
        if metrics:
            write_json(out / "metrics.json", metrics)

    summary = (
        f"{len(records.names)} records predicted, {len(labels.of)} scored: {records.description}"
    )
    return Result(
        summary, metrics, [table] if metrics else [], warnings, lambda: Sheet(_HEAD, rows), write
    )
