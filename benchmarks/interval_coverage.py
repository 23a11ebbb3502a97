"""How often `compare`'s 95 % bootstrap intervals cover the true difference, by simulation.

    python benchmarks/interval_coverage.py [--repeats 2000] [--records 1]

Two classifiers score 200 patients in two classes. Most of their error belongs to the patient, so
one patient's records agree. The scores are normal, which gives the true accuracy and AUC in closed
form.
"""

import argparse
import json

import numpy as np
from scipy.special import expit, ndtr

from ecgjax.config._card import Card
from ecgjax.evaluation.scoring._compare import compare
from ecgjax.evaluation.scoring._predictions import Answers, Predictions
from ecgjax.evaluation.scoring._scored import of_predictions
from ecgjax.evaluation.scoring._stored import entry_of

CARD = Card(title="simulated", classes={"well": (), "ill": ()})
PATIENTS, SKILLS = 200, np.array([0.6, 0.9])  # half the distance between the classes' scores
RIGHT, AUC = np.diff(ndtr(SKILLS))[0], np.diff(ndtr(SKILLS * 2**0.5))[0]
TRUE = {"accuracy": RIGHT, "macro_f1": RIGHT, "macro_auc": AUC}


def covered(seed: int, records: int, by_patient: bool) -> list[bool]:
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(PATIENTS), rng.integers(1, 2 * records, PATIENTS))
    ill, common = rng.integers(2, size=PATIENTS)[owners], rng.normal(size=PATIENTS)[owners]
    names = list(map(str, range(len(owners))))
    people = zip(names, owners if by_patient else names, strict=True)
    entries = {name: entry_of([name, f"p{owner}", "", ""]) for name, owner in people}
    truth, sides = {row: (label,) for row, label in enumerate(ill.tolist())}, []
    for skill in SKILLS:
        err = 0.5**0.5 * rng.normal(size=PATIENTS)[owners] + 0.1**0.5 * rng.normal(size=len(owners))
        score = skill * (2 * ill - 1) + 0.4**0.5 * common + err
        probabilities = expit(np.stack([-score, score], axis=1))
        answers = Answers(probabilities, probabilities > 0.5)
        sides.append(Predictions(CARD, names, entries, answers, truth))
    scores = compare(*map(of_predictions, sides))["scores"]
    return [
        scores[k]["interval"][0] <= true <= scores[k]["interval"][1] for k, true in TRUE.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--repeats", type=int, default=2000)
    parser.add_argument("--records", type=int, default=1, help="of a patient, on average")
    given, shares = parser.parse_args(), {}
    for way in ("by patient", "by record")[: 1 + (given.records > 1)]:
        repeats = given.repeats if way == "by patient" else given.repeats // 4
        hits = [covered(seed, given.records, way == "by patient") for seed in range(repeats)]
        shares[way] = dict(zip(TRUE, np.mean(hits, axis=0).round(3).tolist(), strict=True))
    print(json.dumps(shares))
