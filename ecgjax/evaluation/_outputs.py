"""The files of `ecgjax evaluate`. They replace an earlier evaluation's in that folder.

- `predictions.csv` has `record`, `prediction`, and a probability for each class. Several classes
  are joined by `;`. A beat has its `sample` at the file's rate as well. A regression has each
  target, and then each as `true_TARGET`.
- `answers.csv`, for the CPSC2018 classes, has `Recording` and `Result` (1-9).
- `skipped.csv` has the `record` and `reason` of each that is not in the score.
- `report.html` is one file, with the scores, warnings and plots.
- `metrics.json` is written if there are labels. A figure that they leave undefined is `null`.

In CSV files, a name that a spreadsheet would run as a formula gets a leading apostrophe. These are
the keys of `metrics.json`:

- `n`, `accuracy`, `macro_f1`, `macro_precision`, `macro_recall`, `macro_auc` and `macro_auprc` are
  the ensemble's, and `members` has each run's own.
- `intervals` has [low, high] for `accuracy`, `macro_f1`, `macro_auc` and `cpsc_f1`.
- `per_class` has each class's `n`, `precision`, `sensitivity`, `specificity`, `f1`, `f1_interval`,
  `auc`, `auc_interval` and `auprc`.
- `confusion` has counts, with the true classes as rows.
- A multi-label task has no `confusion`. It gains `micro_f1`, `micro_precision`, `micro_recall`,
  `exact_match` (which `accuracy` equals), each class's `threshold`, and intervals for `micro_f1`
  and `macro_auprc`. If its card has `superclasses`, that key has their scores, and the others leave
  them out.
- `cpsc`, for the CPSC2018 classes, has the score `f1` and the groups `af`, `block`, `pc` and `st`.
- `cinc2021` has the Challenge's `score`, its `interval`, `n`, and the `weights` file.
- `screening`, for two classes, has `specificity`, `sensitivity`, `accuracy`, `npv` and `auc`, with
  abnormal as positive. Its `operating_points` have *normal* as positive, and give `tpr`, `fpr`,
  `npv` and `threshold` at an FPR of at most 1, 5 and 10 %, and at an NPV of at least 95 and 90 %.
  They are not interpolated.
- For beats, `per_record` has each record's confusion matrix. `one_against_rest` has the papers'
  `accuracy`, `sensitivity`, `specificity` and `ppv`, averaged over the classes. That accuracy is
  higher than the share of right answers.
- A regression has `n`, `mae`, `rmse`, `r`, `bias`, `limits` and `intervals` for its first `target`,
  and for each under `per_target`.
- `skipped` lists the records that could not be read, and `unscored` those without a class.
  `trained_on` and `warnings` say what may flatter the scores.
- `records`, `combine`, `multilabel`, `simulated`, `matmul_precision` and `format_version` say what
  was evaluated, and how.

Denoisers get `denoising.csv` in place of the predictions, with `method`, `mix`, `input_snr_db`,
`snr_db`, `gain_db` and `rmse_mv`. `metrics.json` has the same under `denoising`. The mix `mean` is
that of all.
"""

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
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import in_bucket

_MARKS = ("predictions.csv", "denoising.csv")  # every evaluation writes one of them
_OPTIONAL = ("metrics.json", "answers.csv", "skipped.csv")


def check_destination(out: Path) -> None:
    """Fail before the work instead of after it."""
    if in_bucket(out):
        with locked(out):
            return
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
