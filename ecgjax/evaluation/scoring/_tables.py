"""Scores as tables of text, for the terminal and the report. The first row is the header."""

from collections.abc import Sequence

import numpy as np

from ecgjax._errors import some
from ecgjax.metrics._classification import Scores

Table = list[list[str]]

_CPSC_GROUPS = {"af": "AF", "block": "Block", "pc": "PC", "st": "ST"}
TITLES = {
    "micro_f1": "Micro F1",
    "macro_f1": "Macro F1",
    "accuracy": "Accuracy",
    "macro_auc": "Macro AUC",
    "macro_auprc": "Macro AUPRC",
    "cpsc_f1": "CPSC2018 score",
    "mae": "MAE",
    "rmse": "RMSE",
    "r": "r",
    "bias": "Bias",
    "snr_db": "SNR in dB",
    "rmse_mv": "RMSE in mV",
    "auc": "AUC",
    "auprc": "AUPRC",
    "c_index": "C-index",
    "threshold": "Threshold",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "precision": "Precision",
    "ppv": "PPV",
    "npv": "NPV",
    "brier": "Brier score",
    "calibration_slope": "Slope",
    "observed_expected": "O/E",
}


def _titles(scores: Scores) -> dict[str, str]:
    """The display titles of the metrics in `scores`."""
    titles = {key: title for key, title in TITLES.items() if key in scores}
    return titles | {"accuracy": "Exact match"} if "micro_f1" in scores else titles


def figure(value: float | None, interval: Sequence[float] | None = None) -> str:
    text = "n/a" if value is None else f"{value:.3f}"
    if not interval:
        return text
    return f"{text} ({interval[0]:.3f}{'-' if interval[0] >= 0 else ' to '}{interval[1]:.3f})"


def summary_table(metrics: Scores) -> Table:
    """Headline scores: the ensemble's with intervals, then each member's."""
    titles = _titles(metrics["intervals"])

    def row(name: str, scores: Scores) -> list[str]:
        values = {**scores, "cpsc_f1": scores.get("cpsc", {}).get("f1")}
        return [name, *(figure(values[k], scores.get("intervals", {}).get(k)) for k in titles)]

    head, members = ["Run", *titles.values()], metrics["members"]
    if len(members) == 1:
        return [head, row(members[0]["run"], metrics)]
    ensemble = row(f"Ensemble ({metrics['combine']})", metrics)
    return [head, ensemble, *(row(member["run"], member) for member in members)]


def class_table(metrics: Scores) -> Table:
    more = {"auprc": "AUPRC", "threshold": "Threshold"} if metrics["multilabel"] else {}
    more = {k: title for k, title in more.items() if k in next(iter(metrics["per_class"].values()))}
    unit = "Beats" if "per_record" in metrics else "Records"
    counts = {"n": unit}
    if any(row["n_known"] < metrics["n"] for row in metrics["per_class"].values()):
        counts["n_known"] = "Of labelled"
    head = ["Class", *counts.values(), "Precision", "Sensitivity", "Specificity", "F1", "AUC"]
    return [[*head, *more.values()]] + [
        [
            name,
            *(str(row[key]) for key in counts),
            *(figure(row[key]) for key in ("precision", "sensitivity", "specificity")),
            figure(row["f1"], row["f1_interval"]),
            *(figure(row[key]) for key in ("auc", *more)),
        ]
        for name, row in metrics["per_class"].items()
    ]


def sample_table(metrics: Scores) -> Table:
    return [["Class", "Samples", "Precision", "Sensitivity", "F1"]] + [
        [name, f"{row['n']:,}", *(figure(row[key]) for key in ("precision", "sensitivity", "f1"))]
        for name, row in metrics["per_class"].items()
    ]


def target_table(per_target: Scores) -> Table:
    def cell(scores: Scores, key: str) -> str:
        if scores[key] is None or not scores["intervals"][key]:
            return "n/a"
        return "{:#.3g} ({:#.3g} to {:#.3g})".format(scores[key], *scores["intervals"][key])

    titles = _titles(next(iter(per_target.values())))
    rows = ([t, str(x["n"]), *(cell(x, key) for key in titles)] for t, x in per_target.items())
    return [["Target", "Records", *titles.values()], *rows]


def superclass_table(scores: Scores) -> Table:
    titles = {"micro_f1": "Micro F1", "macro_f1": "Macro F1", "macro_auc": "Macro AUC"}
    figures = (figure(scores[key], scores["intervals"][key]) for key in titles)
    head = ["Superclasses", "Records that have one", *titles.values()]
    return [head, [", ".join(scores["per_class"]), str(scores["n"]), *figures]]


def screening_tables(scores: Scores) -> list[Table]:
    """Both take the abnormal class as positive, unlike the `operating_points` that they show."""

    def complement(value: float | None) -> str:
        return figure(None if value is None else 1 - value)

    keys = ("threshold", "sensitivity", "specificity", "ppv", "npv", "auc")
    cells = (figure(scores[key], scores["intervals"].get(key)) for key in keys)
    overall = [["Positive class", *(TITLES[key] for key in keys)], [scores["positive"], *cells]]
    points = [["Point on these records' ROC", "Sensitivity", "Specificity", "NPV", "Threshold"]] + [
        [
            f"Sensitivity at least {1 - x['bound']:.0%}"
            if x["at"] == "fpr"
            else f"NPV at least {x['bound']:.0%}",
            *(complement(x["fpr"]), figure(x["tpr"]), figure(x["npv"]), complement(x["threshold"])),
        ]
        for x in scores["operating_points"]
    ]
    return [overall, points] if points[1:] else [overall]


def cpsc_table(metrics: Scores) -> Table:
    scores = [figure(metrics["cpsc"][key]) for key in _CPSC_GROUPS]
    return [["CPSC2018 group", *_CPSC_GROUPS.values()], ["F1", *scores]]


def beat_table(metrics: Scores) -> Table:
    """Beat scores in per cent, since the papers differ in the second decimal."""
    means = metrics["one_against_rest"].values()
    head = ["Per cent", "Overall Acc", "Mean Acc", "Mean Se", "Mean Sp", "Mean PPV"]
    return [head, ["Beats", *(f"{100 * value:.2f}" for value in (metrics["accuracy"], *means))]]


def record_table(metrics: Scores) -> Table:
    rows = [["Found / true (false)", *metrics["per_class"]]]
    for name, confusion in metrics["per_record"].items():
        counts = np.array(confusion)
        hits = counts.diagonal()
        each = zip(hits, counts.sum(axis=1), counts.sum(axis=0) - hits, strict=True)
        rows.append([name, *("{} / {} ({})".format(*cell) if any(cell) else "" for cell in each)])
    return rows


def subgroup_tables(metrics: Scores) -> list[Table]:
    tables = []
    for title, groups in metrics.get("subgroups", {}).items():
        titles = _titles(next(iter(groups.values())))
        rows = [
            [label, str(group["n"]), str(group["patients"])]
            + [figure(group[key], group["intervals"][key]) for key in titles]
            for label, group in groups.items()
        ]
        unit = "Beats" if "per_record" in metrics else "Records"
        tables.append([[f"By {title}", unit, "Patients", *titles.values()], *rows])
    return tables


def matching_table(matching: Scores, limit: int) -> Table:
    never = matching.get("never_labelled", ())
    matched = {name: ", ".join(matches) for name, matches in matching["matched"].items()}
    rows = [["The data's class", "The run's classes"]]
    rows += [[name, matches] for name, matches in matched.items() if name not in never]
    for title, names in (
        ("The run cannot predict", matching["cannot_answer"]),
        ("No record here has", never),
        ("The data never labels", matching["not_in_card"]),
    ):
        rows += [[title, some(names, limit)]] if names else []
    return rows


def change(difference: float | None, interval: Sequence[float] | None, absent: str = "n/a") -> str:
    if difference is None or not interval or np.isnan(interval).any():
        return absent
    return "{:+.3f} ({:+.3f} to {:+.3f})".format(difference, *interval)


def comparison_tables(comparison: Scores) -> list[Table]:
    def cells(pair: Scores) -> list[str]:
        return [figure(pair["a"]), figure(pair["b"]), change(pair["difference"], pair["interval"])]

    def table(title: str, scores: Scores) -> Table:
        rows = ([name, *cells(scores[key])] for key, name in _titles(scores).items())
        return [[title, "A", "B", "B less A"], *rows]

    if "per_target" in comparison:
        return [table(*each) for each in comparison["per_target"].items()]
    tables = [table("Score", comparison["scores"])]
    if "superclasses" in comparison:
        tables.append(table("Superclasses", comparison["superclasses"]))
    rows = []
    for name, scores in comparison.get("per_class", {}).items():
        shown = {key.upper(): scores[key] for key in ("f1", "auc") if key in scores}
        head = ["Class", *(text for key in shown for text in (f"{key} of A", "of B", "B less A"))]
        rows.append([name, *(cell for pair in shown.values() for cell in cells(pair))])
    return [*tables, [head, *rows]] if rows else tables


def score_tables(metrics: Scores) -> list[Table]:
    tables = [summary_table(metrics)]
    if challenge := metrics.get("cinc2021"):
        result = figure(challenge["score"], challenge["interval"])
        tables.append(
            [["Challenge", "Records", "Score"], ["CinC 2021", str(challenge["n"]), result]]
        )
    if "one_against_rest" in metrics:
        tables.append(beat_table(metrics))
    tables.append(class_table(metrics))
    if "superclasses" in metrics:
        tables.append(superclass_table(metrics["superclasses"]))
    if "cpsc" in metrics:
        tables.append(cpsc_table(metrics))
    tables += subgroup_tables(metrics)
    return tables + (screening_tables(metrics["screening"]) if "screening" in metrics else [])
