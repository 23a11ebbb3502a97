"""All the scores that a task has, with their intervals and each member's own."""

from collections.abc import Sequence

import numpy as np

from ecgjax.data._classes import Classes, credited, membership
from ecgjax.data._dataset import Dataset
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._ensemble import Combine, choose, thresholds_of
from ecgjax.metrics._beats import confusion_by_record, one_against_rest
from ecgjax.metrics._bootstrap import Draws, WeightedScores, draw, interval
from ecgjax.metrics._challenge import ChallengeScore, Weights
from ecgjax.metrics._classification import (
    Scores,
    score_answers,
    superclass_part,
)
from ecgjax.metrics._screening import normal_class, screening
from ecgjax.runs._run import Run

_HEADLINE = ("accuracy", "macro_f1", "macro_auc")
_MULTILABEL_HEADLINE = ("micro_f1", "macro_auprc")


def score_ensemble(
    runs: Sequence[Run],
    dataset: Dataset,
    names: Sequence[str],
    truth: Sequence[Classes],
    members: np.ndarray,
    combine: Combine,
    shown: np.ndarray,
) -> tuple[Scores, Draws]:
    """`members` is (member, case, class), for labelled cases. `names` are their records, and
    `shown` (case, class) is what their leads can show."""
    card, mean, thresholds = dataset.card, members.mean(axis=0), thresholds_of(runs)
    chosen = choose(members, combine, thresholds) & shown
    headline = _HEADLINE + _MULTILABEL_HEADLINE * card.multilabel
    metrics = score_answers(card, truth, chosen, mean)

    has = membership(truth, len(card.classes))
    actual = has if card.multilabel else _credited(truth, chosen)
    arrays, rows = (has, actual, chosen, mean), list(metrics["per_class"].values())
    patients, own = _patients(dataset, names), card.own_classes
    draws = draw(WeightedScores(*(x[:, own] for x in arrays)), patients)
    _add_intervals(metrics, draws, headline, [rows[index] for index in own])
    if wide := metrics.get("superclasses"):
        part = superclass_part(card, has)
        scores, inside = WeightedScores(*(x[part] for x in arrays)), part[0].ravel()
        drawn = draw(lambda weights: scores(weights[:, inside]), patients)
        _add_intervals(wide, drawn, headline, list(wide["per_class"].values()))
    if thresholds is not None:
        for row, threshold in zip(rows, thresholds.mean(axis=0).tolist(), strict=True):
            row["threshold"] = threshold
    if "cpsc" in metrics:
        metrics["intervals"]["cpsc_f1"] = interval(draws["mean_of_all_f1"])
    if len(card.classes) == 2 and not card.multilabel:
        normal = normal_class(list(card.classes))
        metrics["screening"] = {
            "normal": list(card.classes)[normal],
            **screening(actual[:, normal], chosen[:, normal], mean[:, normal]),
        }
    if card.annotations:
        metrics["one_against_rest"] = one_against_rest(np.array(metrics["confusion"]))
        metrics["per_record"] = confusion_by_record(
            names, [own[0] for own in truth], chosen.argmax(axis=1), len(card.classes)
        )

    metrics["members"] = []
    for index, run in enumerate(runs):
        alone = choose(
            members[[index]], "mean", None if thresholds is None else thresholds[[index]]
        )
        single = score_answers(card, truth, alone & shown, members[index])
        kept = {name: single[name] for name in (*headline, "cpsc") if name in single}
        metrics["members"].append({"run": run.name, **kept})
    return {"multilabel": card.multilabel, **metrics}, draws


def score_challenge(
    weights: Weights, dataset: Dataset, names: Sequence[str], chosen: np.ndarray
) -> Scores:
    """Over every record that has any label or is a negative, as the Challenge does."""
    rows = [
        row for row, name in enumerate(names) if dataset.labels[name] or name in dataset.labelled
    ]
    names = [names[row] for row in rows]
    labels = [dataset.labels[name] for name in names]
    scorer = ChallengeScore(weights, dataset.card, labels, chosen[rows])
    value = float(scorer(np.ones((1, len(rows))))["score"][0])
    return {
        "score": value if np.isfinite(value) else None,
        "interval": interval(draw(scorer, _patients(dataset, names))["score"]),
        "n": len(rows),
        "weights": str(weights.path),
    }


def _add_intervals(
    scores: Scores, draws: Draws, headline: Sequence[str], rows: Sequence[Scores]
) -> None:
    scores["intervals"] = {name: interval(draws[name]) for name in headline}
    for index, row in enumerate(rows):
        row |= {f"{name}_interval": interval(draws[name][:, index]) for name in ("f1", "auc")}


def _credited(truth: Sequence[Classes], chosen: np.ndarray) -> np.ndarray:
    return np.eye(chosen.shape[1], dtype=bool)[credited(truth, chosen.argmax(axis=1))]


def _patients(dataset: Dataset, names: Sequence[str]) -> np.ndarray:
    records = {name: row for row, name in enumerate(dict.fromkeys(names))}
    patients = patients_of([dataset.entries[name] for name in records])
    return patients[[records[name] for name in names]]
