"""The files of `ecgjax analyze`.

- `beats.csv` has the `sample` of each R peak at the file's own rate, `time_s`, `label`, and a
  probability for each class.
- `gaps.csv` has `start_sample`, `end_sample` (exclusive), `start_s`, `end_s`, and the `cause`,
  which is `flat` or `missing`.
- `RECORD.ecgjax` has WFDB annotations, for `wfdb.rdann("DIR/RECORD", "ecgjax")`. They are the
  beats, and `~` where a gap starts and ends. A class that is no WFDB symbol is `Q`, with its name
  as the note.
- `summary.json` has the `format_version`, heart rates, the longest interval, and each class's
  beats, share, beats per hour and longest run.
- `report.html` has the same, with the trend, and strips of each class's surest beat and of a
  middling one.
"""

from pathlib import Path

from ecgjax._files import write_csv, write_json, write_text
from ecgjax.config._card import Card
from ecgjax.holter._analysis import Analysis
from ecgjax.holter._analysis_report import render_analysis
from ecgjax.io._annotations import BEAT_SYMBOLS, Mark, write_annotations

# Not "atr", which would pass for the reference labels, and could overwrite them.
ANNOTATOR = "ecgjax"
_OFF, _ON = -1, 0  # subtypes of a change in signal quality: all unreadable, and all clean


def write_analysis(result: Analysis, out: Path) -> None:
    report, fs, classes = render_analysis(result), result.fs, result.classes
    out.mkdir(parents=True, exist_ok=True)
    beats = list(zip(result.samples.tolist(), result.labels.tolist(), strict=True))
    rows = zip(beats, result.probabilities.round(6).tolist(), strict=True)
    write_csv(
        out / "beats.csv",
        ["sample", "time_s", "label", *classes],
        ([sample, round(sample / fs, 6), classes[label], *row] for (sample, label), row in rows),
    )
    write_csv(
        out / "gaps.csv",
        ["start_sample", "end_sample", "start_s", "end_s", "cause"],
        (
            [g.start, g.end, round(g.start / fs, 6), round(g.end / fs, 6), g.cause]
            for g in result.gaps
        ),
    )

    symbols = [_symbol(name, result.card) for name in classes]
    marks = [Mark(sample, *symbols[label]) for sample, label in beats]
    for gap in result.gaps:
        marks.append(Mark(gap.start, "~", gap.cause, _OFF))
        marks += [Mark(gap.end, "~", "", _ON)] * (gap.end < result.recording.length)
    write_annotations(out / f"{result.recording.start.name}.{ANNOTATOR}", sorted(marks), fs)
    write_json(out / "summary.json", result.summary)
    write_text(out / "report.html", report)


def _symbol(name: str, card: Card) -> tuple[str, str]:
    """A class's WFDB symbol, or else "unclassifiable" with its name as the note."""
    labels = card.classes[name]
    symbol = labels[0] if len(labels) == 1 and name not in BEAT_SYMBOLS else name
    return (symbol, "") if symbol in {*BEAT_SYMBOLS, "!"} else ("Q", name)
