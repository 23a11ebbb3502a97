"""No threshold, calibration or choice of a checkpoint follows a few cases."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn import metrics

from ecgjax.config._card import Card
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._classes import Truth
from ecgjax.metrics import tune_thresholds
from ecgjax.metrics._ranking import precision_curve, roc_curve
from ecgjax.runs._selection import selection_key
from ecgjax.tasks._task import Task
from ecgjax.tasks.heads._classes import Sigmoid
from ecgjax.tasks.units._records import Records

CARD = Card(title="", classes=dict.fromkeys("abcde", ()), multilabel=True)
# Two common classes, a rarer one that the model hardly knows, and two with a handful of cases.
BIAS, SKILL = np.array([0, -3, -4, -6.5, -7]), np.array([3, 2, 0.3, 0.5, 1])


def problem(seed, records=2000):
    """The probabilities are the true ones."""
    rng = np.random.default_rng(seed)
    probabilities = expit(BIAS[None] + SKILL[None] * rng.standard_normal((records, 5)))
    return rng.random(probabilities.shape) < probabilities, probabilities


def validate(has, probabilities, card=CARD):
    truth = Truth([tuple(np.flatnonzero(row)) for row in has])
    return Task("records", Records(Preprocess()), (Sigmoid(5),), ()).validate(
        probabilities, truth, card
    )


@pytest.mark.parametrize("seed", range(10))
def test_on_new_records_no_class_is_answered_far_more_often_than_it_occurs(seed):
    thresholds = validate(*problem(seed)).thresholds
    has, probabilities = problem(seed + 100)
    assert ((probabilities >= thresholds).sum(axis=0) <= 3 * has.sum(axis=0) + 10).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_common_class_gets_nearly_the_best_f1(seed):
    has, probabilities = problem(seed)
    scores, _, thresholds, *_ = validate(has, probabilities)
    f1 = metrics.f1_score(has, probabilities >= thresholds, average=None, zero_division=0)
    for column in (0, 1):
        precision, recall, _ = metrics.precision_recall_curve(
            has[:, column], probabilities[:, column]
        )
        assert f1[column] >= 0.98 * np.max(2 * precision * recall / (precision + recall + 1e-30))
    assert scores["validation_loss"] == pytest.approx(
        metrics.log_loss(has.ravel(), probabilities.ravel())
    )


def test_where_three_cases_rank_moves_neither_their_threshold_nor_their_calibration():
    has, probabilities = problem(0)
    order, results = probabilities[:, 3].argsort(), []
    for cases in (order[:3], order[-3:]):
        has[:, 3] = np.isin(np.arange(len(has)), cases)
        results.append(validate(has, probabilities))
    assert results[0].thresholds == pytest.approx(results[1].thresholds, abs=0.02)
    assert results[0].calibration.shifts[3] == results[0].calibration.shifts[4]


def test_one_lucky_case_does_not_choose_the_checkpoint():
    has, probabilities = problem(0)
    has[:, 4] = np.arange(len(has)) == 0
    sound, lucky = probabilities.copy(), probabilities.copy()
    sound[0, 4], lucky[0, 4] = 0, 1
    lucky[:, 0] = problem(1)[1][:, 0]  # and nothing is left of the commonest class
    sound, lucky = (validate(has, each).scores for each in (sound, lucky))
    assert lucky["validation_macro_auc"] > sound["validation_macro_auc"]
    assert selection_key(sound, "macro_auc") < selection_key(lucky, "macro_auc")


def test_curves_agree_with_scikit_learn():
    has, probabilities = (x[:, 0] for x in problem(0, 200))
    probabilities = probabilities.round(1)
    theirs = metrics.roc_curve(has, probabilities, drop_intermediate=False)[:2]
    np.testing.assert_allclose(roc_curve(has, probabilities), theirs)
    precision, recall, _ = metrics.precision_recall_curve(has, probabilities)
    np.testing.assert_allclose(
        precision_curve(has, probabilities), [recall[-2::-1], precision[-2::-1]]
    )


def test_classes_with_a_handful_of_cases_each_share_one_cut():
    rng = np.random.default_rng(0)
    has = np.arange(200)[:, None] % 40 == np.arange(5)
    probabilities = expit(3.5 * has - 5 + 0.4 * rng.standard_normal(has.shape))
    thresholds = tune_thresholds(has, probabilities)
    assert len(set(thresholds)) == 1
    assert metrics.f1_score(has, probabilities >= thresholds, average="micro") > 0.97
