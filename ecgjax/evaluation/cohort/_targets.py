"""How each kind of target is scored, from the columns of `predictions.csv`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ecgjax.metrics._bootstrap import Draws, WeightedScores
from ecgjax.metrics._operating_point import proportions
from ecgjax.metrics._regression import weighted
from ecgjax.metrics._risk import RiskScores
from ecgjax.metrics._survival import AtHorizon, Concordance

Columns = Mapping[str, np.ndarray]  # by title. Unknown is NaN, or None among classes.
Scorer = Callable[[np.ndarray], Draws]  # of (draw, case) weights, by a score's path in metrics.json

BASELINE = "baseline_"  # starts the titles of the covariates' predictions


class Risk(NamedTuple):
    """Predicted risks of a yes-or-no outcome, for calibration and decision curves."""

    title: str
    positive: np.ndarray
    weights: np.ndarray  # which make up for censoring
    column: str


class Target:
    """The base class. `facts` are the target's keys in metrics.json that are not scores."""

    HEADLINE: ClassVar[tuple[str, ...]]  # the scores of a subgroup and of a baseline

    def __init__(self, name: str, facts: Mapping[str, Any]) -> None:
        self.name, self.facts, self.truth_title = name, facts, f"true_{name}"

    def predicted(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that a head's (case, output) predictions give."""
        return {self.name: outputs[:, 0]}

    def true(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of the truth, from `values` that start with its own."""
        return {self.truth_title: values[:, 0]}

    def is_known(self, columns: Columns) -> np.ndarray:
        return ~np.isnan(columns[self.truth_title])

    def counts(self, columns: Columns) -> dict[str, Any]:
        """Here and below, `columns` has only the cases whose truth is known."""
        return {}

    def scorer(self, columns: Columns, prefix: str = "") -> Scorer:
        """For the network's predictions, or with the `prefix` BASELINE, for the baseline's."""
        raise NotImplementedError

    def shares(self, columns: Columns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The scores that are plain proportions: the cases of each, and those that are right."""
        return {}

    def risks(self, columns: Columns) -> Iterator[Risk]:
        yield from ()


class BinaryTarget(Target):
    HEADLINE = ("auc", "auprc", "brier")

    def counts(self, columns: Columns) -> dict[str, Any]:
        return {"positives": int(columns[self.truth_title].sum())}

    def scorer(self, columns: Columns, prefix: str = "") -> Scorer:
        scores = RiskScores(columns[self.truth_title] == 1, columns[prefix + self.name])
        shares = {} if prefix else self.shares(columns)

        def of_weights(weights: np.ndarray) -> Draws:
            with np.errstate(invalid="ignore"):
                each = {
                    key: weights @ right / (weights @ of) for key, (of, right) in shares.items()
                }
            return {(key,): x for key, x in (scores(weights.T) | each).items()}

        return of_weights

    def shares(self, columns: Columns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return proportions(columns[self.truth_title] == 1, columns[f"predicted_{self.name}"] == 1)

    def risks(self, columns: Columns) -> Iterator[Risk]:
        positive = columns[self.truth_title]
        yield Risk(self.name, positive, np.ones(len(positive)), self.name)


class NumberTarget(Target):
    HEADLINE = ("mae", "rmse", "r")

    def scorer(self, columns: Columns, prefix: str = "") -> Scorer:
        pair = columns[self.truth_title], columns[prefix + self.name]
        return lambda weights: {(key,): x for key, x in weighted(*pair, weights).items()}


class ClassTarget(Target):
    HEADLINE = ("auc", "accuracy", "macro_f1")

    def predicted(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        classes = np.array(self.facts["classes"], object)
        each = {f"{self.name}_{name}": x for name, x in zip(classes, outputs.T, strict=True)}
        return {self.name: classes[outputs.argmax(axis=1)], **each}

    def true(self, values: np.ndarray) -> dict[str, np.ndarray]:
        classes = np.array([*self.facts["classes"], None], object)
        return {self.truth_title: classes[np.nan_to_num(values[:, 0], nan=-1).astype(int)]}

    def is_known(self, columns: Columns) -> np.ndarray:
        return np.array([name is not None for name in columns[self.truth_title]], bool)

    def counts(self, columns: Columns) -> dict[str, Any]:
        truth = columns[self.truth_title]
        return {
            "per_class": {name: {"n": int((truth == name).sum())} for name in self.facts["classes"]}
        }

    def scorer(self, columns: Columns, prefix: str = "") -> Scorer:
        classes: Sequence[str] = self.facts["classes"]
        has = columns[self.truth_title][:, None] == np.array(classes, object)
        chosen = columns[prefix + self.name][:, None] == np.array(classes, object)
        probabilities = np.column_stack([columns[f"{prefix}{self.name}_{c}"] for c in classes])
        scores = WeightedScores(has, has, chosen, probabilities)

        def of_weights(weights: np.ndarray) -> Draws:
            draws = scores(weights)
            figures: Draws = {("auc",): draws["macro_auc"], ("auprc",): draws["macro_auprc"]}
            figures |= {(key,): draws[key] for key in ("accuracy", "macro_f1")}
            return figures | {
                ("per_class", name, key): draws[key][:, place]
                for place, name in enumerate(classes)
                for key in ("auc", "auprc", "sensitivity", "precision")
            }

        return of_weights


class EventTarget(Target):
    HEADLINE = ("c_index",)

    def _titles(self) -> dict[float, str]:
        return {horizon: f"{self.name}_at_{horizon:g}" for horizon in self.facts["horizons"]}

    def predicted(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        by_horizon = dict(zip(self._titles().values(), outputs.T, strict=True))
        return {self.name: outputs[:, -1], **by_horizon}

    def true(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {self.truth_title: values[:, 0], f"{self.truth_title}_time": values[:, 1]}

    def follow_up(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Whether each case had the event, and its time."""
        return columns[self.truth_title] == 1, columns[f"{self.truth_title}_time"]

    def counts(self, columns: Columns) -> dict[str, Any]:
        return {"events": int(columns[self.truth_title].sum())}

    def scorer(self, columns: Columns, prefix: str = "") -> Scorer:
        follow_up, horizons = self.follow_up(columns), []
        concordance = Concordance(*follow_up, columns[prefix + self.name])
        for horizon, title in self._titles().items():
            status = AtHorizon(*follow_up, horizon)
            horizons.append((horizon, status, RiskScores(status.positive, columns[prefix + title])))

        def of_weights(weights: np.ndarray) -> Draws:
            by_case = np.ascontiguousarray(weights.T)
            figures: Draws = {("c_index",): concordance(by_case)}
            for horizon, status, scores in horizons:
                # Unless someone is followed past the horizon, nothing stands for the censored.
                is_reached = (status.known & ~status.positive) @ by_case > 0
                for key, x in scores(status(by_case), by_case.sum(axis=0)).items():
                    figures["at", f"{horizon:g}", key] = np.where(is_reached, x, np.nan)
            return figures

        return of_weights

    def risks(self, columns: Columns) -> Iterator[Risk]:
        for horizon, title in self._titles().items():
            status = AtHorizon(*self.follow_up(columns), horizon)
            if (status.known & ~status.positive).any():
                weights = status(np.ones((len(status.known), 1)))[:, 0]
                yield Risk(f"{self.name} by {horizon:g}", status.positive * 1.0, weights, title)


_KINDS = {
    "binary": BinaryTarget,
    "number": NumberTarget,
    "class": ClassTarget,
    "event": EventTarget,
}


def target_of(name: str, facts: Mapping[str, Any]) -> Target:
    return _KINDS[facts["kind"]](name, facts)


def select(columns: Columns, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {title: column[rows] for title, column in columns.items()}
