"""All the scores that a task has, with their intervals and each member's own."""

from collections.abc import Sequence

import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Classes, credited, membership
from ecgjax.data._dataset import Dataset
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._ensemble import Combine, choose, thresholds_of
from ecgjax.metrics._beats import confusion_by_record, one_against_rest
from ecgjax.metrics._bootstrap import Draws, WeightedScores, draw, interval
from ecgjax.metrics._challenge import ChallengeScore, Weights
from ecgjax.metrics._classification import Scores, score
from ecgjax.metrics._multilabel import score_multilabel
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
) -> tuple[Scores, Draws]:
    """`members` is (member, case, class), for labelled cases. `names` are their records."""
    card, mean, thresholds = dataset.card, members.mean(axis=0), thresholds_of(runs)
    chosen = choose(members, combine, thresholds)
    headline = _HEADLINE + _MULTILABEL_HEADLINE * card.multilabel
    metrics = _score(card, truth, chosen, mean)

    has = membership(truth, len(card.classes))
    actual = has if card.multilabel else _credited(truth, chosen)
    draws = draw(WeightedScores(has, actual, chosen, mean), _patients(dataset, names))
    metrics["intervals"] = {name: interval(draws[name]) for name in headline}
    for index, row in enumerate(metrics["per_class"].values()):
        row["f1_interval"] = interval(draws["f1"][:, index])
        if thresholds is not None:
            row["threshold"] = float(thresholds[:, index].mean())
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
        own = _score(card, truth, alone, members[index])
        kept = {name: own[name] for name in (*headline, "cpsc") if name in own}
        metrics["members"].append({"run": str(run.folder), **kept})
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
    value = float(scorer(np.ones(len(rows)))["score"])
    return {
        "score": value if np.isfinite(value) else None,
        "interval": interval(draw(scorer, _patients(dataset, names))["score"]),
        "n": len(rows),
        "weights": str(weights.path),
    }


def _score(
    card: Card, truth: Sequence[Classes], chosen: np.ndarray, probabilities: np.ndarray
) -> Scores:
    names = list(card.classes)
    if card.multilabel:
        return score_multilabel(membership(truth, len(names)), chosen, probabilities, names)
    return score(truth, chosen.argmax(axis=1), probabilities, names)


def _credited(truth: Sequence[Classes], chosen: np.ndarray) -> np.ndarray:
    return np.eye(chosen.shape[1], dtype=bool)[credited(truth, chosen.argmax(axis=1))]


def _patients(dataset: Dataset, names: Sequence[str]) -> np.ndarray:
    records = {name: row for row, name in enumerate(dict.fromkeys(names))}
    patients = patients_of([dataset.entries[name] for name in records])
    return patients[[records[name] for name in names]]
