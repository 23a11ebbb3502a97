"""The files that an evaluation writes."""

from functools import partial
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_json, write_text
from ecgjax.evaluation._ensemble import answer_text
from ecgjax.evaluation._evaluate import Evaluation
from ecgjax.evaluation._report import render_report
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation._tables import score_tables
from ecgjax.io._skipped import write_skipped
from ecgjax.io.labels._cpsc import CPSC_CLASSES

_MARKS = ("predictions.csv", "denoising.csv")  # every evaluation writes one of them
_OPTIONAL = ("metrics.json", "answers.csv", "skipped.csv")


def check_destination(out: Path) -> None:
    """Fail before the work instead of after it."""
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise EcgjaxError(f"{nearest}: is a file; give --out a folder")


def clear_earlier(out: Path) -> None:
    """An earlier evaluation's files must not pass for this one's."""
    out.mkdir(parents=True, exist_ok=True)
    if any((out / name).exists() for name in _MARKS):
        for name in (*_OPTIONAL, *_MARKS):
            (out / name).unlink(missing_ok=True)


def classifier_result(result: Evaluation) -> Result:
    kind, scored = "simulated " * result.simulated, result.metrics["n"] if result.metrics else 0
    summary = (
        f"{len(result.names)} {kind}{result.unit} predicted, {scored} scored, "
        f"{len(result.skipped)} {'records ' if result.samples else ''}skipped: {result.description}"
    )
    tables = score_tables(result.metrics) if result.metrics else []
    sheet, write = partial(_predictions, result), partial(_write, result)
    return Result(summary, result.metrics, tables, result.warnings, sheet, write)


def _predictions(result: Evaluation) -> Sheet:
    keys: dict[str, list] = {"record": result.names}
    keys |= {"sample": result.samples} if result.samples else {}
    rows = zip(*keys.values(), result.chosen, result.probabilities, strict=True)
    return Sheet(
        [*keys, "prediction", *result.classes],
        (
            [*key, answer_text(own, result.classes), *row.round(8).tolist()]
            for *key, own, row in rows
        ),
    )


def _write(result: Evaluation, out: Path) -> None:
    report = render_report(result)
    clear_earlier(out)
    write_csv(out / "predictions.csv", *_predictions(result))
    if result.classes == CPSC_CLASSES and not result.multilabel:
        numbers = (result.chosen.argmax(axis=1) + 1).tolist()
        write_csv(
            out / "answers.csv", ["Recording", "Result"], zip(result.names, numbers, strict=True)
        )
    write_skipped([*result.skipped, *result.unscored], out)
    if result.metrics:
        write_json(out / "metrics.json", result.metrics)
    write_text(out / "report.html", report)
