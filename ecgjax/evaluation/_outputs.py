"""The files that an evaluation writes."""

from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_json, write_text
from ecgjax.evaluation._ensemble import answer_text
from ecgjax.evaluation._evaluate import Evaluation
from ecgjax.evaluation._report import render_report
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


def write_outputs(result: Evaluation, out: Path) -> None:
    report = render_report(result)
    clear_earlier(out)
    keys: dict[str, list] = {"record": result.names}
    keys |= {"sample": result.samples} if result.samples else {}
    rows = zip(*keys.values(), result.chosen, result.probabilities, strict=True)
    write_csv(
        out / "predictions.csv",
        [*keys, "prediction", *result.classes],
        (
            [*key, answer_text(answer, result.classes), *map(float, row.round(8))]
            for *key, answer, row in rows
        ),
    )
    if result.classes == CPSC_CLASSES and not result.multilabel:
        numbers = (result.chosen.argmax(axis=1) + 1).tolist()
        write_csv(
            out / "answers.csv", ["Recording", "Result"], zip(result.names, numbers, strict=True)
        )
    write_skipped([*result.skipped, *result.unscored], out)
    if result.metrics:
        write_json(out / "metrics.json", result.metrics)
    write_text(out / "report.html", report)
