"""An event is predicted by discrete-time hazards.

The time up to the last horizon is cut into about ten intervals, with an edge at every horizon. The
network has one logit for each: that of the event in the interval, if it has not come before. A
record counts in every interval that it outlives or has its event in. In the interval where it is
censored, it counts by the share that it was followed for. The risk by a horizon is one less the
product of the intervals' survival, so it never falls with time. The validation loss is the log
loss of those risks, with censoring weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax.metrics._survival import AtHorizon, Concordance
from ecgjax.tasks.heads._classes import Sigmoid
from ecgjax.tasks.heads._outcomes import Outcome, Scores, log_loss

_INTERVALS = 10


def interval_edges(horizons: Sequence[float]) -> np.ndarray:
    """Where each interval ends. Stored weights depend on this, so it must never change.

    >>> interval_edges([1, 4]).tolist()
    [0.5, 1.0, 1.375, 1.75, 2.125, 2.5, 2.875, 3.25, 3.625, 4.0]
    """
    edges = []
    for start, end in zip((0, *horizons), horizons, strict=False):
        count = max(round(_INTERVALS * (end - start) / horizons[-1]), 1)
        edges += np.linspace(start, end, count + 1)[1:].tolist()
    return np.array(edges)


@dataclass(frozen=True)
class Hazard(Outcome, Sigmoid):
    """The risk of an event by each horizon. Its values are the event, as 1 or 0, and the time."""

    horizons: tuple[float, ...] = ()

    KIND: ClassVar[str] = "event"
    SHARES_SLOPES: ClassVar[bool] = True
    VALIDATED: ClassVar[tuple[str, ...]] = ("c_index",)
    COMPARED: ClassVar[tuple[str, ...]] = ("c_index",)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_at_{horizon:g}" for horizon in self.horizons)

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        event, time = values[:, [self.column]], values[:, [self.column + 1]]
        ends = interval_edges(self.horizons)
        starts = np.append(0, ends[:-1])
        at_risk = (time > starts) | ((time == 0) & (starts == 0))
        has_event = (event == 1) & (time <= ends)
        followed = np.where(
            has_event, 1, np.nan_to_num((time - starts) / (ends - starts)).clip(0, 1)
        )
        return np.where(at_risk, has_event, np.nan).astype(np.float32), followed.astype(np.float32)

    def fault(self, values: np.ndarray) -> str:
        event, time = values[self.is_known(values), self.column : self.column + 2].T
        if not (event[time <= self.horizons[-1]] == 1).any():
            return f"has no event by {self.horizons[-1]:g} among the training records"
        if time.max() < self.horizons[-1]:
            return f"is followed for at most {time.max():.4g}, which is short of its last horizon"
        return ""

    def _log_survival(self, outputs: jax.Array) -> jax.Array:
        """At each horizon. It is a matmul, which every export format has."""
        before = interval_edges(self.horizons)[:, None] <= np.array(self.horizons)
        return jnp.matmul(
            jax.nn.log_sigmoid(-outputs), before.astype(np.float32), precision="highest"
        )

    def activate(self, outputs: jax.Array) -> jax.Array:
        return -jnp.expm1(self._log_survival(outputs))

    def evidence(self, outputs: jax.Array) -> jax.Array:
        return jnp.log(-self._log_survival(outputs))

    def merge(self, members: jax.Array) -> jax.Array:
        survival = jax.nn.logmeanexp(jnp.cumsum(jax.nn.log_sigmoid(-members), axis=-1), axis=0)
        survives = jnp.minimum(jnp.diff(survival, axis=-1, prepend=0.0), -1e-12)
        return jnp.log(-jnp.expm1(survives)) - survives

    def scores(self, predictions: np.ndarray, values: np.ndarray) -> Scores:
        event, time, ones = values[:, 0] == 1, values[:, 1], np.ones((len(values), 1))
        losses = []
        for horizon, risk in zip(self.horizons, predictions.T, strict=True):
            status = AtHorizon(event, time, horizon)
            losses.append((log_loss(status.positive, risk) * status(ones)[:, 0]).mean())
        (c_index,) = Concordance(event, time, predictions[:, -1])(ones)
        return {"loss": float(np.mean(losses)), "c_index": None if np.isnan(c_index) else c_index}

    def export_steps(self, is_calibrated: bool) -> list[str]:
        return ["An event has its risk by each horizon."]
