"""Score the check that every record gets ahead of `predict` and `measure`.

python benchmarks/quality.py PTBXL [--fold 10] [--most N] [--no-swap]   findings, AUC, swapped arms
python benchmarks/quality.py PTBXL --faults [--fold 9] [--most 50] [--only NAME]
python benchmarks/quality.py PTBXL --printouts [--fold 9] [--most N]
python benchmarks/quality.py --cinc2011 FOLDER                          the verdict `acceptable`
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import ecgjax
from ecgjax import Predictor, Record
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Preprocess
from ecgjax.evaluation._ensemble import predict_members
from ecgjax.inference._intake import conditioned
from ecgjax.inference._withholding import voided_classes, voiding_faults
from ecgjax.measurement._measure import measure_examined
from ecgjax.measurement._quality import examine
from ecgjax.signal._filters import resample
from ecgjax.signal._preprocess import condition
from ecgjax.signal._printouts import as_printout

FORMER_KINDS = {"noisy", "flat", "clipped", "arms_swapped", "units", "unreadable"}
STATEMENTS = 71

Fault = Callable[[Record], Record]


def at(record: Record, fs: float) -> Record:
    return replace(record, signal=resample(record.signal, record.fs, fs), fs=fs)


def changed(change: Callable, fs: float | None = None) -> Fault:
    """A fault, from a function of the signal and of its times as a column."""

    def fault(record: Record) -> Record:
        record = at(record, fs or record.fs)
        times = np.arange(len(record.signal))[:, None] / record.fs
        return replace(record, signal=change(record.signal, times))

    return fault


def hum(hz: float, fs: float) -> Fault:
    sizes, phases = np.random.default_rng(0).uniform(0.05, 0.4, (2, 12))
    return changed(lambda x, t: x + sizes * np.sin(2 * np.pi * (hz * t + 3 * phases)), fs)


def stated(factor: float) -> Fault:
    return lambda record: replace(at(record, 500), fs=500 * factor)


def sped_up(record: Record) -> Record:
    """Its whole beats in a loop, at 320 a minute."""
    seen = examine(record)
    looped = np.tile(record.signal[seen.peaks[0] : seen.peaks[-1]], (6, 1))
    return replace(record, signal=looped, fs=record.fs * 320 * seen.rr_s / 60)


def printout(columns: int, has_strip: bool = False, blank: float = 0.0) -> Fault:
    def fault(record: Record) -> Record:
        shown = as_printout(record.signal, record.leads, columns, has_strip)
        return replace(record, signal=np.where(np.isnan(shown), blank, shown))

    return fault


def side_by_side(columns: int) -> Fault:
    def stack(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        shown = as_printout(x, STANDARD_LEADS, columns, False)
        return np.column_stack([y[np.isfinite(y)][: len(x) // columns] for y in shown.T])

    return changed(stack)


PRINTOUTS = {
    "3 x 4 with a strip": printout(4, True),
    "3 x 4, empty cells": printout(4, blank=np.nan),
    "3 x 4 side by side": side_by_side(4),
    "6 x 2": printout(2),
}
FAULTS = {  # and the kind of finding that each should get
    "zeros after": ("padded", changed(lambda x, t: np.pad(x, ((0, 2 * len(x)), (0, 0))))),
    "zeros around": ("padded", changed(lambda x, t: np.pad(x, ((581, 581), (0, 0))), 400)),
    "1.5 s of zeros": ("gaps", changed(lambda x, t: x * ((t < 4) | (t > 5.5)))),
    "50 Hz at 500": ("hum", hum(50.1, 500)),
    "60 Hz at 250": ("hum", hum(59.9, 250)),
    "60 Hz at 100": ("hum", hum(60, 100)),
    "50 Hz at 100": ("hum", hum(50.03, 100)),
    "settling in 3 s": ("settling", changed(lambda x, t: x + 60 * np.exp(-t / 0.5))),
    "settling slowly": ("settling", changed(lambda x, t: x - 20 * np.exp(-t / 1.5))),
    "settling from a rail": (
        "settling",
        changed(lambda x, t: (x + 9000 * np.exp(-t / 0.3)).clip(max=300)),
    ),
    **{name: ("printout", fault) for name, fault in PRINTOUTS.items()},
    "6 x 2 side by side": ("printout", side_by_side(2)),
    "z-scored": ("normalised", changed(lambda x, t: (x - x.mean()) / x.std())),
    "z-scored by lead": ("normalised", changed(lambda x, t: (x - x.mean(0)) / x.std(0))),
    "min-max": ("normalised", changed(lambda x, t: (x - x.min()) / np.ptp(x))),
    "min-max by lead": ("normalised", changed(lambda x, t: 2 * (x - x.min(0)) / np.ptp(x, 0) - 1)),
    "microvolts": ("units", changed(lambda x, t: 1000 * x)),
    "negated": ("negated", changed(lambda x, t: -x)),
    "25 Hz": ("low_rate", lambda record: at(record, 25)),
    "rate stated at half": ("wrong_rate", stated(0.5)),
    "rate stated at double": ("wrong_rate", stated(2)),
    "rate stated at a fifth": ("wrong_rate", stated(0.2)),
    "320 a minute": ("too_fast", sped_up),
}


def macro_auc(model: Predictor, records: list[Record], probabilities: np.ndarray) -> float:
    truth = np.array([[name in r.labels for name in model.classes[:STATEMENTS]] for r in records])
    scored = np.flatnonzero(truth.any(axis=0))
    return roc_auc_score(truth[:, scored], probabilities[:, scored])


def unrepaired(model: Predictor, records: list[Record]) -> np.ndarray:
    def cases(settings: Preprocess) -> Iterator:
        return (conditioned(record, settings, condition) for record in records)

    return predict_members(model._groups, cases, len(records)).mean(axis=0)


def findings(model: Predictor, records: list[Record], swap: bool) -> None:
    counts, card = Counter(), model._answerer.card
    for record in records:
        seen = examine(record)
        counts.update(seen.kinds)
        counts["any new kind"] += bool(seen.kinds - FORMER_KINDS)
        counts["any withheld"] += bool(voided_classes(card, voiding_faults(card, seen)))
        counts["acceptable"] += seen.is_acceptable
        if swap:
            signal = record.signal[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]
            swapped = examine(replace(record, signal=signal))
            counts["found once swapped"] += "arms_swapped" in swapped.kinds
    print(f"{len(records)} records:", {k: f"{n / len(records):.2%}" for k, n in counts.items()})
    for name, values in {
        "as read": unrepaired(model, records),
        "repaired": model.predict(records),
    }.items():
        print(f"macro AUC, {name}: {macro_auc(model, records, values):.4f}")


def faults(model: Predictor, records: list[Record], only: str | None) -> None:
    """How often each fault is named, and how the answer compares with the sound record's.

    What is withheld is not lost. An axis is the same if it is within 20 degrees, or null.
    """

    def read(record: Record) -> tuple:
        answer = model._answerer.answer(record, seen := examine(record))
        return seen.kinds, answer, measure_examined(seen)[0]

    sound = list(map(read, records))
    print(f"| of {len(records)} | named | no new statement | none lost | same QRS axis | also |")
    for name, (kind, fault) in FAULTS.items():
        if only and only not in name:
            continue
        counts, others = np.zeros(4, int), Counter()
        for record, (before, right, measured) in zip(records, sound, strict=True):
            kinds, answer, found = read(fault(record))
            axes = found.qrs_axis_deg, measured.qrs_axis_deg
            counts += [
                kind in kinds,
                set(answer["classes"]) <= set(right["classes"]),
                set(right["classes"]) <= {*answer["classes"], *answer["withheld"]},
                None in axes or abs((axes[0] - axes[1] + 180) % 360 - 180) <= 20,
            ]
            others.update(kinds - before - {kind})
        print("|", name, *(f"| {n}" for n in counts), "|", dict(others) or "", "|", flush=True)


def printouts(model: Predictor, records: list[Record]) -> None:
    print(f"macro AUC of whole records: {macro_auc(model, records, model.predict(records)):.3f}")
    for name, fault in PRINTOUTS.items():
        printed = list(map(fault, records))
        aucs = (
            macro_auc(model, records, x)
            for x in (unrepaired(model, printed), model.predict(printed))
        )
        print("{}: {:.3f} as read, {:.3f} completed".format(name, *aucs), flush=True)


def verdicts(folder: Path) -> None:
    """The thresholds were chosen on every other record, from the first by name."""
    records = [ecgjax.read_record(path) for path in sorted(folder.glob("*.hea"))]
    graded = np.array([record.labels == ("acceptable",) for record in records])
    passed = np.array([examine(record).is_acceptable for record in records])
    for name, part in {"tuned on": np.s_[::2], "held out": np.s_[1::2], "all": np.s_[:]}.items():
        good, bad = passed[part][graded[part]], ~passed[part][~graded[part]]
        print(f"{name}: {good.sum()} of {len(good)} pass, {bad.sum()} of {len(bad)} are caught")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--fold", type=int, default=10)
    parser.add_argument("--most", type=int)
    parser.add_argument("--faults", action="store_true")
    parser.add_argument("--only")
    parser.add_argument("--no-swap", action="store_true")
    parser.add_argument("--printouts", action="store_true")
    parser.add_argument("--cinc2011", type=Path)
    given = parser.parse_args()
    if given.cinc2011:
        verdicts(given.cinc2011)
    if given.folder:
        table = pd.read_csv(given.folder / "ptbxl_database.csv")
        names = table.filename_lr[table.strat_fold == given.fold][: given.most]
        fold = ecgjax.load("ptbxl"), [ecgjax.read_record(given.folder / name) for name in names]
        if given.faults:
            faults(*fold, given.only)
        elif given.printouts:
            printouts(*fold)
        else:
            findings(*fold, swap=not given.no_swap)
