import numpy as np
import pytest
from helpers import CPSC
from sklearn import metrics

from ecgjax.evaluation._ensemble import answers, choose
from ecgjax.metrics._bootstrap import WeightedScores, draw, interval
from ecgjax.metrics._classification import score, score_multilabel
from ecgjax.metrics._screening import screening


def problem(seed, size=120):
    rng = np.random.default_rng(seed)
    actual = rng.permutation(np.arange(size) % 4)
    votes = rng.integers(1, 6, (size, 4)) + 3 * np.eye(4)[actual]  # coarse, so there are ties
    probabilities = votes / votes.sum(axis=1, keepdims=True)
    return [(int(a),) for a in actual], actual, probabilities.argmax(axis=1), probabilities


def one_draw(scores, weights):
    return {name: values[0] for name, values in scores(weights[None]).items()}


def weighted_scores(actual, predicted, probabilities):
    has = np.eye(4, dtype=bool)[actual]
    return WeightedScores(has, has, np.eye(4, dtype=bool)[predicted], probabilities)


@pytest.mark.parametrize("seed", range(5))
def test_scores_agree_with_scikit_learn(seed):
    truth, actual, predicted, probabilities = problem(seed)
    ours = score(truth, predicted, probabilities, "abcd")
    precision, recall, f1, _ = metrics.precision_recall_fscore_support(actual, predicted)
    specificity = [metrics.recall_score(actual != c, predicted != c) for c in range(4)]
    columns = {"precision": precision, "sensitivity": recall, "f1": f1, "specificity": specificity}
    for key, theirs in columns.items():
        assert [row[key] for row in ours["per_class"].values()] == pytest.approx(theirs)
    assert [ours["macro_precision"], ours["macro_recall"]] == pytest.approx(
        [precision.mean(), recall.mean()]
    )
    assert ours["confusion"] == metrics.confusion_matrix(actual, predicted).tolist()

    weights = np.random.default_rng(seed).integers(0, 4, len(actual))
    weighted = one_draw(weighted_scores(actual, predicted, probabilities), weights)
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
    _, actual, predicted, probabilities = problem(0, 400)
    once = draw(weighted_scores(actual, predicted, probabilities), np.arange(400))
    accuracy = np.mean(actual == predicted)
    half = 1.96 * np.sqrt(accuracy * (1 - accuracy) / 400)
    assert interval(once["accuracy"]) == pytest.approx([accuracy - half, accuracy + half], abs=6e-3)

    thrice = np.tile(np.arange(400), 3)
    repeated = weighted_scores(actual[thrice], predicted[thrice], probabilities[thrice])
    assert interval(draw(repeated, thrice)["macro_f1"]) == pytest.approx(interval(once["macro_f1"]))


def test_a_tied_vote_goes_to_the_higher_mean_among_the_tied():
    members = np.array([[[0.5, 0.05, 0.45]], [[0.0, 0.55, 0.45]]])
    assert answers(members, "vote").tolist() == [1]
    assert answers(members, "mean").tolist() == [2]


def multilabel_problem(seed):
    rng = np.random.default_rng(seed)
    has = rng.random((150, 5)) < [0.5, 0.3, 0.2, 0.1, 0.1]
    return has, (rng.integers(1, 12, has.shape) + 5 * has) / 17


@pytest.mark.parametrize("seed", range(5))
def test_multilabel_scores_agree_with_scikit_learn(seed):
    has, probabilities = multilabel_problem(seed)
    chosen, weights = probabilities > 0.55, np.random.default_rng(seed).integers(0, 4, len(has))
    ours = score_multilabel(has, chosen, probabilities, "abcde")
    weighted = one_draw(WeightedScores(has, has, chosen, probabilities), weights)
    for scores, options in ((ours, {}), (weighted, {"sample_weight": weights})):
        expected = {
            "accuracy": metrics.accuracy_score(has, chosen, **options),
            "micro_f1": metrics.f1_score(has, chosen, average="micro", **options),
            "macro_f1": metrics.f1_score(has, chosen, average="macro", **options),
            "macro_auc": metrics.roc_auc_score(has, probabilities, **options),
            "macro_auprc": metrics.average_precision_score(has, probabilities, **options),
        }
        assert {key: scores[key] for key in expected} == pytest.approx(expected)
    for kind in ("micro", "macro"):
        theirs = metrics.precision_recall_fscore_support(has, chosen, average=kind)[:2]
        assert (ours[f"{kind}_precision"], ours[f"{kind}_recall"]) == pytest.approx(theirs)


def test_members_vote_with_their_own_thresholds():
    members = np.array([[[0.3, 0.3]], [[0.3, 0.1]], [[0.0, 1.0]]])
    thresholds = np.array([[0.25, 0.5], [0.25, 0.5], [0.25, 0.1]])
    assert choose(members, "vote", thresholds).tolist() == [[True, False]]
    assert choose(members, "mean", thresholds).tolist() == [[False, True]]
    assert choose(members[1:], "vote", thresholds[1:]).tolist() == [[False, True]]  # both tie


@pytest.mark.parametrize(
    ("counts", "percentages"),
    [
        ([71378, 13763, 10961, 55172], [83.84, 83.43, 83.66]),  # table 6, LCNN
        ([7487, 871, 903, 2499], [89.58, 73.46, 84.91]),  # table 4, CNN-B
    ],
)
def test_the_lead_cnn_papers_counts(counts, percentages):
    normal, cleared = (np.repeat(np.array(x, bool), counts) for x in ([1, 1, 0, 0], [1, 0, 1, 0]))
    scores = screening(normal, cleared, cleared.astype(float))
    keys = "specificity", "sensitivity", "accuracy"
    assert [round(100 * scores[key], 2) for key in keys] == percentages
    assert scores["npv"] == pytest.approx(counts[0] / (counts[0] + counts[2]))


def test_operating_points_are_the_best_thresholds_within_their_bounds():
    rng = np.random.default_rng(0)
    normal = rng.random(2000) < 0.56
    probability = (rng.normal(size=2000) + 1.9 * normal).round(2)
    curve = []
    for cut in np.unique(probability):
        cleared = probability >= cut
        shares = cleared[normal].mean(), cleared[~normal].mean(), normal[cleared].mean()
        curve.append(dict(zip(("tpr", "fpr", "npv", "threshold"), (*shares, cut), strict=True)))
    points = screening(normal, probability > 1, probability)["operating_points"]
    assert [(p["at"], p["bound"]) for p in points] == [
        *(("fpr", bound) for bound in (0.01, 0.05, 0.1)),
        *(("npv", bound) for bound in (0.95, 0.9)),
    ]
    for point in points:
        at, bound = point.pop("at"), point.pop("bound")
        within = [c for c in curve if (c[at] <= bound if at == "fpr" else c[at] >= bound)]
        assert point == pytest.approx(max(within, key=lambda c: (c["tpr"], -c["fpr"])))


def test_a_bound_that_no_threshold_meets_has_no_point():
    normal = np.array([False, True, False, True])
    points = screening(normal, normal, np.array([0.9, 0.8, 0.7, 0.6]))["operating_points"]
    assert {point["tpr"] for point in points} == {None}
