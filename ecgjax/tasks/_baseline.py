"""The baseline of an outcome study predicts each target from the covariates alone.

It is a generalised linear model of the training records, with the network's own losses: logistic,
multinomial or linear regression, or a discrete-time proportional-odds model of the hazard. Each
number also enters as its square, since too simple a baseline would flatter the ECG's gain. The
coefficients have a standard normal prior.

The network's outputs are added to the baseline's logits. So the model starts from what the
covariates say, and the network has to learn only what they leave out.
"""

from collections.abc import Sequence

import jax
import numpy as np
import scipy  # which imports `optimize` on first use

from ecgjax.data._classes import Truth
from ecgjax.data._cohort import Person
from ecgjax.tasks._covariates import encode_covariates
from ecgjax.tasks._objective import Coefficients
from ecgjax.tasks._task import Task
from ecgjax.tasks.heads._outcomes import Outcome

_INTERCEPT_PRIOR = 1e-4  # so that it stays finite for a class or an interval without any case


def baseline_features(task: Task, people: Sequence[Person]) -> np.ndarray:
    """`meta` and its squares, with zeros for hidden covariates and for squared indicators."""
    meta = encode_covariates(task.unit.encodings, people) * np.array(task.objective.shown)
    is_number = [
        not (x.categories or place) for x in task.unit.encodings for place in range(x.width)
    ]
    return np.hstack([meta, meta**2 * is_number])


def fit_baseline(task: Task, truth: Truth) -> Coefficients:
    """Empty unless the task has both targets and covariates."""
    if not (task.outcomes and task.covariates):
        return ()
    features, values = baseline_features(task, truth.people), np.array(truth.values)
    with jax.default_device(jax.local_devices()[0]), jax.default_matmul_precision("highest"):
        coefficients = np.hstack([_fit(head, features, values) for head in task.outcomes])
    return tuple(map(tuple, coefficients.tolist()))


def _fit(head: Outcome, features: np.ndarray, values: np.ndarray) -> np.ndarray:
    slopes = features.shape[1], 1 if head.SHARES_SLOPES else head.width

    def loss(flat: jax.Array, x: jax.Array, label: jax.Array, weight: jax.Array) -> jax.Array:
        intercept, rest = flat[None, : head.width], flat[head.width :]
        outputs = head.in_units(intercept + x @ rest.reshape(slopes))
        prior = rest @ rest + _INTERCEPT_PRIOR * (intercept**2).sum()
        return ((head.losses(outputs, label) * weight).sum() + prior / 2) / len(x)

    gradient = jax.jit(jax.value_and_grad(loss))
    data = jax.device_put((features, *head.encode(values)))
    start = np.append(head.prior(values), np.zeros(np.prod(slopes)))
    flat = scipy.optimize.minimize(
        lambda flat: tuple(np.array(x, float) for x in gradient(flat.astype(np.float32), *data)),
        start,
        jac=True,
        method="L-BFGS-B",
    ).x
    return np.vstack(
        [flat[: head.width], flat[head.width :].reshape(slopes) + np.zeros(head.width)]
    )


def predict_baseline(task: Task, people: Sequence[Person]) -> np.ndarray:
    """(record, output), as the network's predictions are."""
    objective = task.objective

    def predict(meta: jax.Array) -> jax.Array:
        outputs = objective.by_head("in_units", objective.baseline_outputs(meta))
        return objective.by_head("activate", outputs)

    with jax.default_matmul_precision("highest"):
        return np.asarray(jax.jit(predict)(encode_covariates(task.unit.encodings, people)))
