"""How well an operating point from validation holds, and how often intervals cover, by simulation.

    python benchmarks/operating_points.py [--repeats 1000] [--patients 600] [--records 1]

A tenth of the patients have the outcome, and their normal scores are 1.5 higher. Most of a score
belongs to the patient, so one patient's records agree. The validation and the test set each have
`--patients`. The true figures are in closed form, or integrals of it.
"""

import argparse
import json

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ecgjax.evaluation.cohort._scores import score_target
from ecgjax.evaluation.cohort._targets import target_of
from ecgjax.metrics._operating_point import Goal, ValidationRisks

PREVALENCE, SHIFT = 0.1, 1.5
OFFSET = logit(PREVALENCE) - SHIFT**2 / 2  # which makes the risks calibrated
QUANTILES = ndtri((np.arange(100_000) + 0.5) / 100_000)


def at_score(cut: np.ndarray) -> dict[str, np.ndarray]:
    hits, false = PREVALENCE * ndtr(SHIFT - cut), (1 - PREVALENCE) * ndtr(-cut)
    return {
        "sensitivity": ndtr(SHIFT - cut),
        "specificity": ndtr(cut),
        "ppv": hits / (hits + false),
        "npv": (1 - PREVALENCE - false) / (1 - hits - false),
    }


RISKS = expit(OFFSET + SHIFT * (QUANTILES + np.array([[0], [SHIFT]])))  # without and with it
TRUE = {
    "auc": ndtr(SHIFT / 2**0.5),
    "auprc": at_score(QUANTILES + SHIFT)["ppv"].mean(),
    "brier": ((RISKS - [[0], [1]]) ** 2).mean(axis=1) @ [1 - PREVALENCE, PREVALENCE],
    "calibration_slope": 1.0,
}


def patients(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each record's patient, outcome and risk."""
    count = given.patients
    owners = np.repeat(np.arange(count), rng.integers(1, 2 * given.records, count))
    positive, shared = (rng.random(count) < PREVALENCE)[owners], rng.normal(size=count)[owners]
    score = SHIFT * positive + 0.8**0.5 * shared + 0.2**0.5 * rng.normal(size=len(owners))
    return owners, positive, expit(OFFSET + SHIFT * score)


def repeat(seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    threshold = ValidationRisks.of(*patients(rng)[1:]).threshold(Goal(sensitivity=0.9))
    owners, positive, risk = patients(rng)
    columns = {"x": risk, "true_x": positive * 1.0, "predicted_x": (risk >= threshold) * 1.0}
    scores = score_target(target_of("x", {"kind": "binary"}), columns, owners, False)
    true, bounds = TRUE | at_score((logit(threshold) - OFFSET) / SHIFT), scores["intervals"]
    covers = {f"covers {key}": bounds[key][0] <= x <= bounds[key][1] for key, x in true.items()}
    return {"mean sensitivity": scores["sensitivity"], **covers}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--patients", type=int, default=600)
    parser.add_argument("--records", type=int, default=1, help="of a patient, on average")
    given = parser.parse_args()
    rows = list(map(repeat, range(given.repeats)))
    print(json.dumps({key: round(float(np.mean([x[key] for x in rows])), 3) for key in rows[0]}))
