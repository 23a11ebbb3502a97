"""The files of `ecgjax evaluate`. They replace an earlier evaluation's in that folder.

- `predictions.csv` has `record`, `prediction`, a probability for each class, `truth`, `patient`,
  `age` and `sex`. Several classes are joined by `;`. The truth is `none` for a record without any
  finding, and empty for one that is not scored. In it, `AF?` means that the label for AF is
  unknown. A beat also has its `sample` index, at the file's sampling rate. A regression has each
  target, then each as `true_TARGET`, then `patient`, `age` and `sex`. A column whose name clashes
  with a class or target gets the prefix `record_`.
- `evaluation.json` has the card and the rest of what `score` and `compare` need, and `members.npz`
  the predictions of an ensemble's members.
- `challenge/RECORD.csv`, with `--challenge`, has the record's name, the SNOMED CT codes, the
  predicted labels and the probabilities. A class without a code is left out.
- `answers.csv`, for the CPSC2018 classes, has `Recording` and `Result` (1-9).
- `skipped.csv` has the `record` and `reason` of each record that is not scored.
- `report.html` is one file, with the scores, warnings and plots.
- `metrics.json` is written if there are labels. A metric that is undefined is `null`.

In CSV files, a name that a spreadsheet would run as a formula gets a leading apostrophe. These are
the keys of `metrics.json`:

- `n`, `accuracy`, `macro_f1`, `macro_precision`, `macro_recall`, `macro_auc` and `macro_auprc` are
  the ensemble's, and `members` has the same for each run.
- `intervals` has [low, high] for `accuracy`, `macro_f1`, `macro_auc` and `cpsc_f1`.
- `per_class` has each class's `n`, `precision`, `sensitivity`, `specificity`, `f1`, `f1_interval`,
  `auc`, `auc_interval` and `auprc`. `n` counts the cases of the class, and `n_known` all cases that
  have a label for it.
- `confusion` has counts, with the true classes as rows.
- A multi-label task has no `confusion`. It gains `n_labels`, which counts the known labels,
  `micro_f1`, `micro_precision`, `micro_recall`,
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
  higher than the share of correct predictions.
- A regression has `n`, `mae`, `rmse`, `r`, `bias`, `limits` and `intervals` for its first `target`,
  and for each under `per_target`.
- `subgroups`, with `--by`, has each group's `n`, `patients`, headline scores, `intervals` and
  `per_class`.
- `matching`, with `--card` or `--label-map`, has the run's classes for each data class under
  `matched`. It lists the data classes that the run cannot predict (`cannot_answer`), those that no
  record has (`never_labelled`), and the run's classes that the data lacks (`not_in_card`).
- `skipped` lists the records that could not be read, and `unscored` those without a class.
  `trained_on` and `warnings` say what may inflate the scores.
- `records`, `combine`, `multilabel`, `simulated`, `matmul_precision` and `format_version` say what
  was evaluated, and how.

A segmenter's `predictions.csv` has each segment's `record`, `lead`, `prediction`, `start_s` and
`end_s`. Its `metrics.json` counts samples, and it has no report. For `compare`, its key `cases` has
each record's `patient`, a digest of its `truth`, and its confusion matrix as `sums`.

Denoisers get `denoising.csv` in place of the predictions, with `method`, `mix`, `input_snr_db`,
`snr_db`, `gain_db` and `rmse_mv`. `metrics.json` has the same under `denoising`. The mix `mean` is
the mean over all noise mixes. A single denoiser has `cases` too. Their `sums` are the number of
windows, and the windows' summed SNR and RMSE, averaged over all mixes and levels.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_csv, write_json, write_text
from ecgjax.evaluation._report import render_report
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation.scoring._challenge_files import FOLDER, write_challenge
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.evaluation.scoring._stored import (
    DESCRIPTION,
    MEMBERS,
    PREDICTIONS,
    sheet_of,
    write_predictions,
)
from ecgjax.evaluation.scoring._tables import Table, matching_table, score_tables
from ecgjax.io._skipped import Skipped, write_skipped
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.metrics._classification import Scores
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import children, in_bucket, remove

_MARKER_FILES = (PREDICTIONS, "denoising.csv")  # every evaluation writes one of them
_TABLES = "tables"
_TABLE_NAMES = (
    "cohort",
    "left_out",
    "scores",
    "subgroups",
    "calibration",
    "decision_curve",
    "kaplan_meier",
)
_OTHER_FILES = ("metrics.json", "answers.csv", "skipped.csv", "report.html", DESCRIPTION, MEMBERS)


def check_destination(out: Path) -> None:
    """Check that `out` can be a folder, so as to fail before the work and not after it."""
    if in_bucket(out):
        with locked(out):
            return
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise EcgjaxError(f"{nearest}: is a file; give --out a folder")


def clear_earlier(out: Path) -> None:
    """Delete an earlier evaluation's files, which could be mistaken for this one's."""
    out.mkdir(parents=True, exist_ok=True)
    if any((out / name).exists() for name in _MARKER_FILES):
        if (out / DESCRIPTION).exists():
            for file in children(out / FOLDER):
                if file.name.endswith(".csv"):
                    remove(file)
        for name in (*_OTHER_FILES, *(f"{_TABLES}/{x}.csv" for x in _TABLE_NAMES), *_MARKER_FILES):
            (out / name).unlink(missing_ok=True)


def result_of(
    summary: str,
    facts: Scores,
    scores: Scores | None,
    tables: list[Table],
    sheet: Callable[[], Sheet],
    report: Callable[[], str] | None = None,
    file: str = PREDICTIONS,
    more: Callable[[], dict[str, Sheet]] = dict,
) -> Result:
    """Build the `Result` of a task other than classification. `facts` come from `provenance`, and
    `more` gives the files of the folder `tables`."""
    metrics = scores and scores | facts

    def write(out: Path) -> None:
        page = report() if report else ""
        clear_earlier(out)
        write_csv(out / file, *sheet())
        write_skipped([Skipped(**x) for x in (*facts["skipped"], *facts.get("unscored", ()))], out)
        if metrics:
            write_json(out / "metrics.json", metrics)
        for name, table in more().items():
            (out / _TABLES).mkdir(exist_ok=True)
            write_csv(out / _TABLES / f"{name}.csv", *table)
        if page:
            write_text(out / "report.html", page)

    return Result(summary, metrics, tables, facts["warnings"], sheet, write)


def classifier_result(result: Evaluation, challenge: bool = False) -> Result:
    tables = score_tables(result.metrics) if result.metrics else []
    if matching := (result.metrics or {}).get("matching", result.origin.matching):
        tables.append(matching_table(matching, 12))

    def write(out: Path) -> None:
        report = render_report(result)
        clear_earlier(out)
        write_evaluation(result, out, report)
        if challenge:
            write_challenge(result.predictions, out / FOLDER)

    sheet = partial(sheet_of, result.predictions)
    return Result(result.summary, result.metrics, tables, result.warnings, sheet, write)


def write_evaluation(result: Evaluation, out: Path, report: str) -> None:
    """Write a classifier's evaluation. Each file replaces an earlier one atomically."""
    predictions = result.predictions
    write_predictions(predictions, result.origin, out)
    if result.classes == CPSC_CLASSES and not result.multilabel:
        numbers = (predictions.answers.chosen.argmax(axis=1) + 1).tolist()
        rows = zip(predictions.names, numbers, strict=True)
        write_csv(out / "answers.csv", ["Recording", "Result"], rows)
    write_skipped([*result.origin.skipped, *result.unscored], out)
    if result.metrics:
        write_json(out / "metrics.json", result.metrics)
    write_text(out / "report.html", report)
