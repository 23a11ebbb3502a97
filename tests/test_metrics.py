import numpy as np
import pytest
from helpers import CPSC
from sklearn import metrics

from ecgjax.evaluation._bootstrap import WeightedScores, intervals
from ecgjax.evaluation._ensemble import answers
from ecgjax.evaluation._metrics import score


def problem(seed, size=120):
    rng = np.random.default_rng(seed)
    actual = rng.permutation(np.arange(size) % 4)
    votes = rng.integers(1, 6, (size, 4)) + 3 * np.eye(4)[actual]  # coarse, so there are ties
    probabilities = votes / votes.sum(axis=1, keepdims=True)
    return [(int(a),) for a in actual], actual, probabilities.argmax(axis=1), probabilities


@pytest.mark.parametrize("seed", range(5))
def test_scores_agree_with_scikit_learn(seed):
    truth, actual, predicted, probabilities = problem(seed)
    ours = score(truth, predicted, probabilities, "abcd")
    precision, recall, f1, _ = metrics.precision_recall_fscore_support(actual, predicted)
    specificity = [metrics.recall_score(actual != c, predicted != c) for c in range(4)]
    columns = {"precision": precision, "sensitivity": recall, "f1": f1, "specificity": specificity}
    for key, theirs in columns.items():
        assert [row[key] for row in ours["per_class"].values()] == pytest.approx(theirs)
    assert ours["confusion"] == metrics.confusion_matrix(actual, predicted).tolist()

    weights = np.random.default_rng(seed).integers(0, 4, len(actual))
    weighted = WeightedScores(truth, predicted, probabilities)(weights)
    for scores, options in ((ours, {}), (weighted, {"sample_weight": weights})):
        assert [scores[key] for key in ("accuracy", "macro_f1", "macro_auc")] == pytest.approx(
            [
                metrics.accuracy_score(actual, predicted, **options),
                metrics.f1_score(actual, predicted, average="macro", **options),
                metrics.roc_auc_score(np.eye(4)[actual], probabilities, **options),
            ]
        )


def test_the_cpsc_score_worked_by_hand():
    # Records 3 and 4 have two labels: one is answered with its second, the other wrongly.
    truth = [(0,), (1,), (1, 4), (1, 4), (4,), (2,), (5,), (6,), (7,), (8,)]
    predicted = np.array([0, 1, 4, 0, 4, 3, 5, 5, 7, 8])
    scores = score(truth, predicted, np.eye(9)[predicted], CPSC)
    f1 = [2 / 3, 2 / 3, 0, 0, 1, 2 / 3, 0, 1, 1]
    expected = {"f1": sum(f1) / 9, "af": 2 / 3, "block": 4 / 6, "pc": 2 / 4, "st": 1}
    assert scores["cpsc"] == pytest.approx(expected)
    assert scores["macro_f1"] == pytest.approx(expected["f1"])


def test_absent_classes_are_undefined_and_do_not_raise_the_cpsc_score():
    scores = score([(0,), (1,)], np.array([0, 1]), np.eye(9)[:2], CPSC)
    assert (scores["macro_f1"], scores["cpsc"]["f1"], scores["cpsc"]["st"]) == (1, 2 / 9, None)
    assert scores["per_class"]["STE"]["f1"] is scores["per_class"]["STE"]["auc"] is None


def test_intervals_match_the_binomial_and_repeats_of_a_patient_do_not_narrow_them():
    truth, actual, predicted, probabilities = problem(0, 400)
    once = intervals(WeightedScores(truth, predicted, probabilities), np.arange(400))
    accuracy = np.mean(actual == predicted)
    half = 1.96 * np.sqrt(accuracy * (1 - accuracy) / 400)
    assert once["accuracy"] == pytest.approx([accuracy - half, accuracy + half], abs=0.006)

    repeated = WeightedScores(truth * 3, np.tile(predicted, 3), np.tile(probabilities, (3, 1)))
    assert intervals(repeated, np.tile(np.arange(400), 3))["macro_f1"] == pytest.approx(
        once["macro_f1"]
    )


def test_a_tied_vote_goes_to_the_higher_mean_among_the_tied():
    members = np.array([[[0.5, 0.05, 0.45]], [[0.0, 0.55, 0.45]]])
    assert answers(members, "vote").tolist() == [1]
    assert answers(members, "mean").tolist() == [2]
