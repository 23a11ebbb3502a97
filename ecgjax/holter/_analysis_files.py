"""The files that `ecgjax analyze` writes.

- `beats.csv` has the `sample` of each R peak at the file's sampling rate, `time_s`, `label`, and a
  probability for each class.
- `gaps.csv` has `start_sample`, `end_sample` (exclusive), `start_s`, `end_s`, and the `cause`,
  which is `flat`, `missing` or `noise`.
- `episodes.csv` has each episode's `kind`, `start_s`, `end_s`, `beats` and `rate_bpm`. VF and
  asystole have no beats, and their rate is empty.
- `RECORD.ecgjax` has WFDB annotations, for `wfdb.rdann("DIR/RECORD", "ecgjax")`. They are the
  beats, and `~` where a gap starts and ends. `+` with `(AFIB`, `(VF`, `(VT` or `(ASYS` starts those
  episodes, and with `(N` ends them. VF is also between `[` and `]`. `"` with its kind starts
  another episode. A class that is no WFDB symbol is `Q`, with its name as the note.
- `summary.json` has the `format_version`, the `analysed_share`, heart rates, the longest interval,
  and each class's beats, share, beats per hour and longest run. It has the `af_burden` as a share
  of the analysed time, the `episodes` by kind, `sdnn_ms`, `rmssd_ms` and `pnn50` (a share), a row
  for each of the `hours`, and with `--score`, `ec57`.
- `report.html` has the same, with a tachogram, a Poincaré plot, and strips of the findings.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._files import write_csv, write_json, write_text
from ecgjax.config._card import Card
from ecgjax.holter._analysis import Analysis
from ecgjax.holter._analysis_report import render_analysis
from ecgjax.io._annotations import BEAT_SYMBOLS, Annotations, Mark, write_annotations
from ecgjax.metrics._ec57 import ec57_counts, ec57_scores

Rows = Iterator[list[Any]]

# Not "atr", which would pass for the reference labels, and could overwrite them.
ANNOTATOR = "ecgjax"
_UNREADABLE, _CLEAN = -1, 0  # subtypes of WFDB's signal-quality mark, for all leads
_RHYTHMS = {"VF": "(VF", "VT": "(VT", "asystole": "(ASYS", "AF": "(AFIB"}


def _beats(result: Analysis) -> Rows:
    yield ["sample", "time_s", "label", *(classes := result.classes)]
    columns = result.samples.tolist(), result.labels, result.probabilities.round(6).tolist()
    for sample, label, row in zip(*columns, strict=True):
        yield [sample, round(sample / result.fs, 6), classes[label], *row]


def _gaps(result: Analysis) -> Rows:
    yield ["start_sample", "end_sample", "start_s", "end_s", "cause"]
    for g in result.gaps:
        yield [g.start, g.end, round(g.start / result.fs, 6), round(g.end / result.fs, 6), g.cause]


def _episodes(result: Analysis) -> Rows:
    yield ["kind", "start_s", "end_s", "beats", "rate_bpm"]
    for e in result.episodes:
        yield [e.kind, round(e.start_s, 6), round(e.end_s, 6), e.beats, round(e.rate_bpm, 1) or ""]


TABLES = {"beats.csv": _beats, "episodes.csv": _episodes, "gaps.csv": _gaps}


def write_analysis(result: Analysis, out: Path, annotations: bool = True) -> None:
    report = render_analysis(result)
    out.mkdir(parents=True, exist_ok=True)
    for name, table in TABLES.items():
        write_csv(out / name, next(rows := table(result)), rows)
    if annotations:
        path = out / f"{result.recording.start.name}.{ANNOTATOR}"
        write_annotations(path, sorted(_marks(result)), result.fs)
    write_json(out / "summary.json", result.summary)
    write_text(out / "report.html", report)


def _marks(result: Analysis) -> list[Mark]:
    beats = zip(result.samples.tolist(), result.labels.tolist(), strict=True)
    symbols = [_symbol(name, result.card) for name in result.classes]
    marks = [Mark(sample, *symbols[label]) for sample, label in beats]
    for gap in result.gaps:
        marks.append(Mark(gap.start, "~", gap.cause, _UNREADABLE))
        marks += [Mark(gap.end, "~", "", _CLEAN)] * (gap.end < result.recording.length)
    return marks + _episode_marks(result)


def _episode_marks(result: Analysis) -> list[Mark]:
    marks, changes = [], set()
    spans: list[tuple[int, int, str]] = []
    for episode in result.episodes:
        first, last = round(episode.start_s * result.fs), round(episode.end_s * result.fs)
        last = min(last, result.recording.length - 1)
        if episode.kind in _RHYTHMS:
            spans.append((first, last, episode.kind))
            changes |= {first, last}
        else:
            marks.append(Mark(first, '"', episode.kind))
        marks += [Mark(first, "["), Mark(last, "]")] * (episode.kind == "VF")
    for sample in changes:  # AF resumes after a VT inside it
        kinds = {kind for first, last, kind in spans if first <= sample < last}
        note = next((note for kind, note in _RHYTHMS.items() if kind in kinds), "(N")
        marks.append(Mark(sample, "+", note))
    return marks


def _symbol(name: str, card: Card) -> tuple[str, str]:
    """A class's WFDB symbol, or else "unclassifiable" with its name as the note."""
    labels = card.classes[name]
    symbol = labels[0] if (len(labels) == 1 or "/" in labels) and name not in BEAT_SYMBOLS else name
    return (symbol, "") if symbol in {*BEAT_SYMBOLS, "!"} else ("Q", name)


def score_analysis(result: Analysis, reference: Annotations) -> dict[str, Any]:
    """EC57 scores against reference annotations. Without an `fs`, their samples count frames."""
    symbols = np.array([_symbol(name, result.card)[0] for name in result.classes])
    times_s = reference.samples / (reference.fs or result.recording.frame_rate)
    predicted = result.samples / result.fs, symbols[result.labels]
    return ec57_scores(ec57_counts(times_s, reference.symbols, *predicted))
