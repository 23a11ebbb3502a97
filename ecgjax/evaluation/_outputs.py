"""The files that an evaluation writes."""

from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_json, write_text
from ecgjax.evaluation._ensemble import answer_text
from ecgjax.evaluation._evaluate import Evaluation
from ecgjax.evaluation._report import render_report
from ecgjax.io._cpsc import CPSC_CLASSES

_OPTIONAL = ("metrics.json", "answers.csv", "skipped.csv")


def check_destination(out: Path) -> None:
    """Fail before the work instead of after it."""
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise EcgjaxError(f"{nearest}: is a file; give --out a folder")


def write_outputs(result: Evaluation, out: Path) -> None:
    report = render_report(result)
    out.mkdir(parents=True, exist_ok=True)
    if (out / "predictions.csv").exists():
        for name in _OPTIONAL:  # an earlier evaluation's, which must not pass for this one's
            (out / name).unlink(missing_ok=True)

    rows = zip(result.names, result.chosen, result.probabilities, strict=True)
    write_csv(
        out / "predictions.csv",
        ["record", "prediction", *result.classes],
        (
            [name, answer_text(answer, result.classes), *map(float, row.round(8))]
            for name, answer, row in rows
        ),
    )
    if result.classes == CPSC_CLASSES and not result.multilabel:
        numbers = (result.chosen.argmax(axis=1) + 1).tolist()
        write_csv(
            out / "answers.csv", ["Recording", "Result"], zip(result.names, numbers, strict=True)
        )
    if left_out := [*result.skipped, *result.unscored]:
        write_csv(
            out / "skipped.csv", ["record", "reason"], ((s.record, s.reason) for s in left_out)
        )
    if result.metrics:
        write_json(out / "metrics.json", result.metrics)
    write_text(out / "report.html", report)
