"""A classifier's metrics, with bootstrap intervals and the scores of each ensemble member."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecgjax.data._classes import credited, membership
from ecgjax.evaluation.scoring._predictions import Answers, Predictions, patient_numbers
from ecgjax.metrics._beats import confusion_by_record, one_against_rest
from ecgjax.metrics._bootstrap import Draws, WeightedScores, draw, interval
from ecgjax.metrics._challenge import ChallengeScore, Weights
from ecgjax.metrics._classification import Scores, score_predictions, superclass_index
from ecgjax.metrics._screening import normal_class, screening

_HEADLINE = ("accuracy", "macro_f1", "macro_auc")
_MULTILABEL_HEADLINE = ("micro_f1", "macro_auprc")


class Scorer(NamedTuple):
    classes: list[str]
    of_weights: Callable[[np.ndarray], Draws]


def headline(multilabel: bool) -> tuple[str, ...]:
    return _HEADLINE + _MULTILABEL_HEADLINE * multilabel


def scorers(scored: Predictions) -> tuple[Scorer, Scorer | None]:
    """Bootstrap scorers for the card's base classes, and its superclasses if a record has one."""
    card, (mean, chosen) = scored.card, scored.answers
    has, actual = _truth(scored)
    arrays, names, base = (has, actual, chosen, mean), list(card.classes), card.scored_classes
    fine = Scorer([names[i] for i in base], WeightedScores(*(x[:, base] for x in arrays)))
    if not card.superclasses or not (index := superclass_index(card, has))[0].size:
        return fine, None
    coarse, inside = WeightedScores(*(x[index] for x in arrays)), index[0].ravel()
    return fine, Scorer(list(card.superclasses), lambda weights: coarse(weights[:, inside]))


def score_with_intervals(scored: Predictions) -> tuple[Scores, Draws]:
    """Metrics with intervals, and their bootstrap draws, for cases that all have labels."""
    metrics, keys = _score(scored, scored.answers), headline(scored.card.multilabel)
    fine, coarse = scorers(scored)
    draws = _add_intervals(metrics, fine, scored.patients, keys)
    if coarse:
        _add_intervals(metrics["superclasses"], coarse, scored.patients, keys)
    elif metrics.pop("superclasses", None):
        for row in metrics["per_class"].values():
            row |= {key: row.get(key) for key in ("f1_interval", "auc_interval")}
    if "cpsc" in metrics:
        metrics["intervals"]["cpsc_f1"] = interval(draws["mean_of_all_f1"])
    for name in scored.unlabelled if scored.card.multilabel else ():
        metrics["per_class"][name]["specificity"] = None
    return metrics, draws


def score_all(predictions: Predictions) -> tuple[Scores, Draws]:
    scored, card = predictions.scored(), predictions.card
    (metrics, draws), (mean, chosen) = score_with_intervals(scored), scored.answers
    thresholds = scored.thresholds or ()
    for row, threshold in zip(
        metrics["per_class"].values(), thresholds if card.multilabel else (), strict=False
    ):
        row["threshold"] = threshold
    if len(card.classes) == 2 and not card.multilabel:
        normal = normal_class(list(card.classes))
        metrics["screening"] = {
            "normal": list(card.classes)[normal],
            "positive": list(card.classes)[1 - normal],
            "threshold": thresholds[0] if thresholds else 0.5,
            **screening(
                _truth(scored)[1][:, normal], chosen[:, normal], mean[:, normal], scored.patients
            ),
        }
    if scored.samples:
        first = [classes[0] for classes in scored.truth.values()]
        metrics["one_against_rest"] = one_against_rest(np.array(metrics["confusion"]))
        metrics["per_record"] = confusion_by_record(
            scored.names, first, chosen.argmax(axis=1), len(card.classes)
        )
    metrics["members"] = []
    for name, answers in scored.members:
        single, keys = _score(scored, answers), (*headline(card.multilabel), "cpsc")
        metrics["members"].append({"run": name, **{k: single[k] for k in keys if k in single}})
    return {"multilabel": card.multilabel, **metrics}, draws


def score_challenge(
    weights: Weights, predictions: Predictions, labels: Mapping[str, Sequence[str]]
) -> Scores:
    """The CinC 2021 score, over every record with a label or a negative, as in the Challenge."""
    names = predictions.names
    rows = [row for row, name in enumerate(names) if labels[name] or row in predictions.truth]
    names = [names[row] for row in rows]
    chosen = predictions.answers.chosen[rows] & ~predictions.unknown_at(rows)
    scorer = ChallengeScore(weights, predictions.card, [labels[name] for name in names], chosen)
    value = float(scorer(np.ones((1, len(rows))))["score"][0])
    return {
        "score": value if np.isfinite(value) else None,
        "interval": interval(draw(scorer, patient_numbers(names, predictions.entries))["score"]),
        "n": len(rows),
        "weights": str(weights.path),
    }


def _score(scored: Predictions, answers: Answers) -> Scores:
    truth = list(scored.truth.values())
    return score_predictions(scored.card, truth, answers.chosen, answers.probabilities)


def _truth(scored: Predictions) -> tuple[np.ndarray, np.ndarray]:
    """Two (case, class) masks: all true classes, and those a prediction is scored against."""
    truth, count = list(scored.truth.values()), len(scored.card.classes)
    has = membership(truth, count)
    if scored.card.multilabel:
        return has, has
    return has, np.eye(count, dtype=bool)[credited(truth, scored.answers.chosen.argmax(axis=1))]


def _add_intervals(
    scores: Scores, scorer: Scorer, patients: np.ndarray, keys: Sequence[str]
) -> Draws:
    draws = draw(scorer.of_weights, patients)
    scores["intervals"] = {name: interval(draws[name]) for name in keys}
    for index, name in enumerate(scorer.classes):
        intervals = {f"{key}_interval": interval(draws[key][:, index]) for key in ("f1", "auc")}
        scores["per_class"][name] |= intervals
    return draws
