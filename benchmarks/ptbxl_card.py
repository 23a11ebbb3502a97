"""Print the tables of the shipped `ptbxl` model's model card, in Markdown.

python benchmarks/ptbxl_card.py PTBXL SAMPLES [RUN]

SAMPLES is a folder with `chapman`, `cpsc2018`, `cinc2021` and `cinc2017` in it.
"""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import ecgjax
from ecgjax.config._recipes import load_card
from ecgjax.data._classes import LabelMap, membership
from ecgjax.evaluation.scoring._tables import figure
from ecgjax.io._folders import list_records
from ecgjax.metrics._bootstrap import WeightedScores, draw, interval
from ecgjax.metrics._classification import superclass_index
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

CARD = load_card("ptbxl_statements")
NAMES = list(CARD.classes)
# Each statement's SNOMED codes, and its name in the first release of CPSC2018's copy.
ELSEWHERE = {
    "AFIB": {"164889003", "AF"},
    "SBRAD": {"426177001"},
    "STACH": {"427084000"},
    "1AVB": {"270492004", "I-AVB"},
    "CRBBB": {"59118001", "713427006", "RBBB"},
    "PVC": {"164884008", "427172004", "17338001", "PVC"},
    "PAC": {"284470004", "63593006", "PAC"},
}
NOT_IN_CPSC = ("SBRAD", "STACH")
LEAD_SETS = {
    "I, II and V2": ["I", "II", "V2"],
    "the six limb leads, or I and II": ["I", "II"],
    "lead II": ["II"],
    "lead I": ["I"],
}


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def macro_auc(has: np.ndarray, found: np.ndarray, patients: Sequence[object] | None = None) -> str:
    """With its interval. Without `patients`, each record is one."""
    if not (has.any(axis=0) & ~has.all(axis=0)).any():
        return "no case"
    owners = np.unique(range(len(has)) if patients is None else patients, return_inverse=True)[1]
    draws = draw(WeightedScores(has, has, has, found), owners)
    return figure(ecgjax.metrics.auc(has, found), interval(draws["macro_auc"]))


def group_row(name: str, records: Sequence[ecgjax.Record], found: np.ndarray) -> list[object]:
    """Of the statements that the records' leads can show."""
    has = membership([LabelMap(CARD)(record.labels) for record in records], len(NAMES))
    patients, leads = np.array([record.patient for record in records]), {*records[0].leads}
    leads |= {"III", "aVR", "aVL", "aVF"} if {"I", "II"} <= leads else set()
    withheld, part = CARD.withheld(leads), superclass_index(CARD, has)
    cols = [i for i in CARD.scored_classes if NAMES[i] not in withheld and has[:, i].any()]
    wide = "" if withheld else macro_auc(has[part], found[part], patients[part[0].ravel()])
    return [name, len(records), len(cols), macro_auc(has[:, cols], found[:, cols], patients), wide]


def groups(predictor: ecgjax.Predictor, records: list[ecgjax.Record]) -> Iterable[list[object]]:
    found = predictor.predict(records)
    ages = np.array([record.age for record in records], float)
    sexes = np.array([record.sex for record in records])
    for name, inside in {
        "all": np.ones(len(records), bool),
        "women": sexes == "female",
        "men": sexes == "male",
        "under 50": ages < 50,
        "50 to 69": (ages >= 50) & (ages < 70),
        "70 and over": ages >= 70,
    }.items():
        yield group_row(name, [records[i] for i in np.flatnonzero(inside)], found[inside])
    changed = {
        f"the first {s:g} s": [replace(r, signal=r.signal[: round(s * r.fs)]) for r in records]
        for s in (5, 2.5)
    }
    for name, leads in LEAD_SETS.items():
        changed[name] = [
            replace(r, signal=ecgjax.signal.arrange_leads(r.signal, r.leads, leads), leads=leads)
            for r in records
        ]
    for name, variants in changed.items():
        yield group_row(name, variants, predictor.predict(variants))


def statements(scores: dict) -> Iterable[list[object]]:
    for name, statement in CARD.statements.items():
        row = scores["per_class"][name]
        auc = figure(row["auc"], row["auc_interval"])
        yield [
            f"`{name}`",
            statement.text,
            row["n"],
            auc,
            *(figure(row[k]) for k in ("sensitivity", "precision")),
        ]


def hospitals(predictor: ecgjax.Predictor, samples: Path) -> None:
    """CPSC2018 does not label the sinus rates, so its records are not counted for them."""
    records, sources = [], []
    for source in ("chapman", "cpsc2018", "cinc2021"):
        for name, file in list_records([samples / source]).records.items():
            with suppress(ecgjax.EcgjaxError):  # one header is corrupt
                if not name.startswith("HR"):  # PTB-XL's
                    records.append(ecgjax.read_record(file))
                    sources.append(source)
    found, source_of = predictor.predict(records), np.array(sources)
    rows, each = [], []
    for name, codes in ELSEWHERE.items():
        has = np.array([[bool(codes & set(record.labels))] for record in records])
        probs = found[:, [NAMES.index(name)]]
        counted = (source_of != "cpsc2018") | (name not in NOT_IN_CPSC)
        parts = [counted, *(counted & (source_of == source) for source in dict.fromkeys(sources))]
        cells = (
            macro_auc(has[part], probs[part]) if part.any() else "not labelled" for part in parts
        )
        rows.append([f"`{name}`", has[counted].sum(), *cells])
        each.append(ecgjax.metrics.auc(has[counted], probs[counted]))
    counts = (f"{source}, {sources.count(source)}" for source in dict.fromkeys(sources))
    table(["statement", "cases", f"all {len(records)}", *counts], rows)
    print(f"mean {np.mean(each):.4f}\n")


def handheld(predictor: ecgjax.Predictor, folder: Path) -> None:
    labels = dict(line.split(",") for line in (folder / "REFERENCE.csv").read_text().split())
    records = [ecgjax.read_record(folder / name, leads="I") for name in labels]
    column, kinds = NAMES.index("AFIB"), np.array(list(labels.values()))
    found = predictor.predict(records)[:, [column]]
    print(f"cinc2017, {len(records)} records: AF {macro_auc((kinds == 'A')[:, None], found)}")
    for kind in "ANO~":
        called = found[kinds == kind] >= predictor.thresholds[column]
        print(f"  called AF among {kind}: {called.mean():.0%}")


if __name__ == "__main__":
    keep_freed_memory()
    start_steps_inline()
    data, samples, predictor = (
        Path(sys.argv[1]),
        Path(sys.argv[2]),
        ecgjax.load((*sys.argv[3:], "ptbxl")[0]),
    )
    result = ecgjax.evaluate(predictor, data, split="test")
    print(
        *(table for table in repr(result).split("\n\n") if "Sensitivity" not in table), sep="\n\n"
    )
    answers = result.predictions.prediction.str.split(";").explode().value_counts()
    true = {name: row["n"] for name, row in result.metrics["per_class"].items()}
    print(
        "\nmost answers / (3 true + 10):", max(answers.get(n, 0) / (3 * true[n] + 10) for n in true)
    )
    print("never answered:", [name for name in true if name not in answers], "\n")
    table(["statement", "", "cases", "AUC", "sensitivity", "precision"], statements(result.metrics))
    files = list_records([data]).records
    records = [ecgjax.read_record(files[name]) for name in result.predictions.record]
    head = ["", "records", "statements", "their macro AUC", "superclasses"]
    table(head, groups(predictor, records))
    hospitals(predictor, samples)
    handheld(predictor, samples / "cinc2017")
