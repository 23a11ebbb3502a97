"""Scoring a segmenter, sample by sample."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ecgjax._progress import progress
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.evaluation._ensemble import group_members, require_one_grid, segment
from ecgjax.evaluation._outputs import result_of
from ecgjax.evaluation._records import Request, gather, provenance
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation.scoring._scored import summed_cases
from ecgjax.evaluation.scoring._tables import sample_table
from ecgjax.metrics._samples import sample_confusion, sample_scores
from ecgjax.runs._run import Run
from ecgjax.signal._gaps import stretches
from ecgjax.tasks.units._windows import LabelledWindows

_HEAD = ["record", "lead", "prediction", "start_s", "end_s"]


def evaluate_segmenter(runs: Sequence[Run], request: Request) -> Result:
    """Score a segmenter. Its predictions are the segments of every class but the background."""
    require_one_grid(runs)
    unit, classes = cast(LabelledWindows, runs[0].task.unit), list(runs[0].task.outputs)
    groups, records, fs = group_members(runs), gather(runs, request), unit.preprocess.fs
    labels, confusions, rows = SampleLabels(records.dataset, records.names, unit.settings), {}, []
    with progress("evaluating", len(records.names)) as advance:
        for name in records.names:
            output = segment(groups, {s: d.source[name] for s, d in records.datasets.items()})
            if name in labels.of:
                confusions[name] = sample_confusion(labels.of_live_leads(name), output)
            for lead, predicted in zip(unit.preprocess.leads, output.argmax(axis=2).T, strict=True):
                spans = [(*x, c) for c in range(1, len(classes)) for x in stretches(predicted == c)]
                rows += [[name, lead, classes[c], a / fs, b / fs] for a, b, c in sorted(spans)]
            advance(1, "")

    scores, tables = None, []
    if confusions:
        scores = sample_scores(np.sum(list(confusions.values()), axis=0), classes)
        scores["cases"] = summed_cases(records.dataset.entries, confusions, labels.digest)
        tables = [sample_table(scores)]
    facts = provenance(runs, records, records.names, records.skipped + labels.skipped)
    summary = f"{len(records.names)} records predicted, {len(confusions)} scored: "
    return result_of(summary + facts["records"], facts, scores, tables, lambda: Sheet(_HEAD, rows))
