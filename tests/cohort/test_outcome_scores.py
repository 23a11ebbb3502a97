"""Every score of an outcome study, against scikit-learn and scikit-survival."""

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import binomtest, norm
from sklearn import calibration, metrics
from sklearn.linear_model import LogisticRegression
from sksurv import metrics as survival
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from ecgjax.evaluation.cohort._scores import score_target
from ecgjax.evaluation.cohort._targets import target_of
from ecgjax.metrics._operating_point import Goal, ValidationRisks, wilson_interval
from ecgjax.metrics._risk import calibration_curve, net_benefit
from ecgjax.metrics._survival import AtHorizon, kaplan_meier


def follow_up(seed, count=300):
    """With ties among the risks, and between events and censorings."""
    rng = np.random.default_rng(seed)
    illness = rng.normal(size=count)
    event, end = rng.exponential(6 * np.exp(-illness)), rng.uniform(0, 9, count)
    time, risk = np.ceil(np.minimum(event, end) * 4) / 4, expit(illness).round(2)
    return event < end, time, risk.clip(0.01, 0.99)


def event_columns(event, time, risk):
    risks = {"x": risk, "x_at_1.1": risk / 3, "x_at_5": risk}
    return risks | {"true_x": event * 1.0, "true_x_time": time}


EVENT = target_of("x", {"kind": "event", "horizons": [1.1, 5]})


@pytest.mark.parametrize("seed", range(3))
def test_an_events_scores_in_a_bootstrap_draw_are_scikit_survivals(seed):
    event, time, risk = follow_up(seed)
    weights = np.random.default_rng(seed).multinomial(300, np.ones(300) / 300)
    ours = EVENT.scorer(event_columns(event, time, risk))(weights[None] * 1.0)
    event, time, risk = (x.repeat(weights) for x in (event, time, risk))
    y, risks = Surv.from_arrays(event, time), np.column_stack([risk / 3, risk])

    assert ours["c_index",] == pytest.approx(
        survival.concordance_index_censored(event, time, risk)[0]
    )
    aucs = survival.cumulative_dynamic_auc(y, y, risks, [1.1, 5])[0]
    briers = survival.brier_score(y, y, 1 - risks, [1.1, 5])[1]
    for horizon, auc, brier in zip(("1.1", "5"), aucs, briers, strict=True):
        assert ours["at", horizon, "auc"] == pytest.approx(auc)
        assert ours["at", horizon, "brier"] == pytest.approx(brier)
    times, _, surviving = kaplan_meier(event, time)
    np.testing.assert_allclose((times, surviving), kaplan_meier_estimator(event, time))


def test_follow_up_that_ends_at_the_horizon_is_scored_and_a_shorter_one_is_not():
    event, time, risk = follow_up(0)
    scores = [
        EVENT.scorer(event_columns(event & (time <= end), time.clip(max=end), risk))(
            np.ones((1, 300))
        )
        for end in (5, 5.1, 4)
    ]
    assert scores[0]["at", "5", "auc"] == pytest.approx(scores[1]["at", "5", "auc"], abs=0.01)
    assert np.isnan(scores[2]["at", "5", "auc"]) and np.isnan(scores[2]["at", "5", "brier"])


def test_censoring_weights_give_the_kaplan_meier_risk():
    event, time, _ = follow_up(1)
    time += np.random.default_rng(0).uniform(0, 0.01, len(time))
    status = AtHorizon(event, time, 3.1)
    times, surviving = kaplan_meier_estimator(event, time)
    observed = (status(np.ones((300, 1)))[:, 0] * status.positive).mean()
    assert observed == pytest.approx(1 - surviving[times <= 3.1][-1])


def test_a_binary_targets_scores_are_scikit_learns():
    positive, _, risk = follow_up(2)
    truth, called = np.where(np.arange(300) < 40, np.nan, positive), risk >= 0.6
    columns = {"x": risk, "true_x": truth, "predicted_x": called * 1.0, "baseline_x": risk[::-1]}
    ours = score_target(target_of("x", {"kind": "binary"}), columns, np.arange(300), True)
    y, p, called, baseline = positive[40:], risk[40:], called[40:], risk[::-1][40:]
    slope = LogisticRegression(C=np.inf, tol=1e-9).fit(logit(p)[:, None], y).coef_.item()
    expected = {
        "n": 260,
        "positives": y.sum(),
        "auc": metrics.roc_auc_score(y, p),
        "auprc": metrics.average_precision_score(y, p),
        "brier": metrics.brier_score_loss(y, p),
        "sensitivity": metrics.recall_score(y, called),
        "specificity": metrics.recall_score(~y, ~called),
        "ppv": metrics.precision_score(y, called),
        "npv": metrics.precision_score(~y, ~called),
        "calibration_slope": slope,
        "observed_expected": y.mean() / p.mean(),
    }
    assert {key: ours[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert all(low < ours[key] < high for key, (low, high) in ours["intervals"].items())
    assert ours["gain"]["auc"] == pytest.approx(
        expected["auc"] - metrics.roc_auc_score(y, baseline)
    )
    wilson = binomtest(int((y & called).sum()), int(y.sum())).proportion_ci(method="wilson")
    assert ours["intervals"]["sensitivity"] == pytest.approx(wilson)


def test_curves_of_calibration_and_net_benefit():
    rng = np.random.default_rng(0)
    positive, ones = rng.random(400) < (risk := rng.random(400)), np.ones(400)
    _, predicted, observed = calibration_curve(positive, risk, ones).T
    expected = calibration.calibration_curve(positive, risk, n_bins=10, strategy="quantile")
    np.testing.assert_allclose((observed, predicted), expected)
    (_, false), (_, hits) = metrics.confusion_matrix(positive, risk >= 0.2)
    assert net_benefit(positive, risk, ones, np.r_[0.2]) == pytest.approx((hits - false / 4) / 400)


def test_copies_of_a_patients_record_narrow_no_interval():
    positive, _, risk = follow_up(0, 120)
    columns = {"x": risk, "true_x": positive * 1.0, "predicted_x": (risk > 0.5) * 1.0}
    once, often = (
        score_target(
            target_of("x", {"kind": "binary"}),
            {title: x.repeat(copies) for title, x in columns.items()},
            np.arange(120).repeat(copies),
            False,
        )["intervals"]
        for copies in (1, 4)
    )
    np.testing.assert_allclose([*often.values()], [*once.values()], rtol=1e-4)
    assert wilson_interval(np.ones(40, bool), np.arange(40) // 4)[0] < 0.75


def test_a_perfect_auc_of_three_cases_has_a_wide_interval():
    truth = (np.arange(30) >= 27) * 1.0
    columns = {"x": np.linspace(0.1, 0.9, 30), "true_x": truth, "predicted_x": truth}
    scores = score_target(target_of("x", {"kind": "binary"}), columns, np.arange(30), False)
    assert scores["auc"] == 1 and scores["intervals"]["auc"][0] < 0.5
    assert scores["calibration_slope"] is None


@pytest.mark.parametrize("cases", [20, 30, 100, 2000])
def test_a_threshold_from_validation_gives_its_goal_on_new_patients(cases):
    """The negative cases' scores are standard normal, and the positive ones' are 1.5 higher."""
    rng, positive, reached = np.random.default_rng(0), np.arange(2 * cases) < cases, []
    for _ in range(300):
        risks = ValidationRisks.of(positive, rng.normal(1.5 * positive))
        sensitive, specific = risks.threshold(Goal(0.9)), risks.threshold(Goal(None, 0.9))
        reached.append((norm.sf(sensitive, 1.5), norm.cdf(specific)))
        assert np.mean(np.array(risks.positive) >= sensitive) >= 0.9
        assert np.mean(np.array(risks.negative) < specific) >= 0.9
    np.testing.assert_allclose(np.mean(reached, axis=0), 0.9, atol=0.012)


def test_the_default_threshold_finds_a_rare_outcome():
    rng = np.random.default_rng(0)
    positive = rng.random(4000) < 0.02
    risk = expit(1.3 * rng.normal(1.3 * positive) - 0.85 + logit(0.02))  # calibrated, and all low
    called = risk >= ValidationRisks.of(positive, risk).threshold(Goal())
    assert (risk > 0.5).sum() < 5 and min(
        called[positive].mean(), (~called[~positive]).mean()
    ) > 0.6
    assert "uncertain" in ValidationRisks.of(positive[:200], risk[:200]).doubt(Goal(0.9))
