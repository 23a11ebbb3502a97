"""Scores as rows of text, for the terminal and the report alike. The first row is the head."""

from collections.abc import Sequence

import numpy as np

from ecgjax.metrics._classification import Scores

Table = list[list[str]]

_CPSC_GROUPS = {"af": "AF", "block": "Block", "pc": "PC", "st": "ST"}


def figure(value: float | None, interval: Sequence[float] | None = None) -> str:
    text = "n/a" if value is None else f"{value:.3f}"
    return f"{text} ({interval[0]:.3f}-{interval[1]:.3f})" if interval else text


def summary_table(metrics: Scores) -> Table:
    """The ensemble with its intervals, and each member below it."""
    titles = {"macro_f1": "Macro F1", "accuracy": "Accuracy", "macro_auc": "Macro AUC"}
    if metrics["multilabel"]:
        titles = {"micro_f1": "Micro F1", **titles, "macro_auprc": "Macro AUPRC"}
        titles["accuracy"] = "Exact match"
    if "cpsc" in metrics:
        titles["cpsc_f1"] = "CPSC2018 score"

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
    unit = "Beats" if "per_record" in metrics else "Records"
    head = ["Class", unit, "Precision", "Sensitivity", "Specificity", "F1", "AUC"]
    return [[*head, *more.values()]] + [
        [
            name,
            str(row["n"]),
            *(figure(row[key]) for key in ("precision", "sensitivity", "specificity")),
            figure(row["f1"], row["f1_interval"]),
            *(figure(row[key]) for key in ("auc", *more)),
        ]
        for name, row in metrics["per_class"].items()
    ]


def superclass_table(scores: Scores) -> Table:
    titles = {"micro_f1": "Micro F1", "macro_f1": "Macro F1", "macro_auc": "Macro AUC"}
    figures = (figure(scores[key], scores["intervals"][key]) for key in titles)
    head = ["Superclasses", "Records that have one", *titles.values()]
    return [head, [", ".join(scores["per_class"]), str(scores["n"]), *figures]]


def screening_tables(scores: Scores) -> list[Table]:
    keys = ("specificity", "sensitivity", "accuracy", "npv", "auc")
    head = ["As normal", "Specificity", "Sensitivity", "Accuracy", "NPV", "AUC"]
    points = [["Point on these records' ROC", "TPR", "FPR", "NPV", "Threshold"]] + [
        [
            f"{'FPR at most' if point['at'] == 'fpr' else 'NPV at least'} {point['bound']:.0%}",
            *(figure(point[key]) for key in ("tpr", "fpr", "npv", "threshold")),
        ]
        for point in scores["operating_points"]
    ]
    overall = [head, [scores["normal"], *(figure(scores[key]) for key in keys)]]
    return [overall, points] if points[1:] else [overall]


def cpsc_table(metrics: Scores) -> Table:
    scores = [figure(metrics["cpsc"][key]) for key in _CPSC_GROUPS]
    return [["CPSC2018 group", *_CPSC_GROUPS.values()], ["F1", *scores]]


def beat_table(metrics: Scores) -> Table:
    """In per cent, since the papers differ in the second decimal."""
    means = metrics["one_against_rest"].values()
    head = ["Per cent", "Right answers", "Mean Acc", "Mean Se", "Mean Sp", "Mean PPV"]
    return [head, ["Beats", *(f"{100 * value:.2f}" for value in (metrics["accuracy"], *means))]]


def record_table(metrics: Scores) -> Table:
    rows = [["Found / true (false)", *metrics["per_class"]]]
    for name, confusion in metrics["per_record"].items():
        counts = np.array(confusion)
        hits = counts.diagonal()
        each = zip(hits, counts.sum(axis=1), counts.sum(axis=0) - hits, strict=True)
        rows.append([name, *("{} / {} ({})".format(*own) if any(own) else "" for own in each)])
    return rows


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
    return tables + (screening_tables(metrics["screening"]) if "screening" in metrics else [])
