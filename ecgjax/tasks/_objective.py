"""The compiled side of a task: the network's inputs, its output heads and the loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.models._variables import Network, Variables
from ecgjax.nn._mode import Mode
from ecgjax.tasks.heads._head import Head

Batch = dict[str, Any]
# (feature, output of the last layer). The features are 1, `meta`, and the squares of `meta`.
Coefficients = tuple[tuple[float, ...], ...]
LossFunction = Callable[[jax.Array, jax.Array], jax.Array]


@dataclass(frozen=True)
class Objective:
    """Heads on adjacent columns of the last layer. Equal objectives share compiled code."""

    heads: tuple[Head, ...]
    shown: tuple[bool, ...] = ()  # for each column of `meta`, whether the network gets it
    function: LossFunction | None = None  # a custom loss, in place of the heads' losses
    over_known: bool = True  # if not, unknown labels count in the mean as losses of 0
    baseline: Coefficients = ()  # whose outputs are added to the network's

    @property
    def counts_known(self) -> bool:
        return self.over_known and any(h.HAS_UNKNOWNS and h.AVERAGES_KNOWN for h in self.heads)

    def visible(self, meta: Any) -> Any:
        return meta if all(self.shown) else jnp.asarray(meta) * np.array([self.shown], np.float32)

    def apply(
        self, model: Network, variables: Variables, signal: Any, meta: Any = None, **options: Any
    ) -> Any:
        """Apply the model with the hidden covariates zeroed. Outputs are in the targets' units."""
        if meta is None and self.shown:
            meta = jnp.zeros((len(signal), len(self.shown)))
        result = model.apply(variables, signal, self.visible(meta), **options)
        outputs, *collections = result if isinstance(result, tuple) else [result]
        if self.baseline:
            outputs = outputs + self.baseline_outputs(meta)
        outputs = self.by_head("in_units", outputs)
        return (outputs, *collections) if collections else outputs

    def training_loss(
        self,
        model: Network,
        variables: Variables,
        batch: Batch,
        mode: Mode,
        key: jax.Array,
        average: Any,
    ) -> tuple[jax.Array, jax.Array | None, Variables]:
        """`loss` on a training batch, and the new batch norm statistics. `average` is the EMA."""
        options = {"train": mode, "rngs": {"dropout": key}, "mutable": ["batch_stats"]}
        outputs, updated = self.apply(model, variables, batch["signal"], batch["meta"], **options)
        return *self.loss(outputs, batch), updated

    def baseline_outputs(self, meta: Any) -> jax.Array:
        weights, meta = np.array(self.baseline, np.float32), jnp.asarray(meta)
        return jnp.concatenate([meta, meta * meta], axis=1) @ weights[1:] + weights[:1]

    def loss(self, outputs: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array | None]:
        """The loss summed over known labels, and their count, both divided by all labels' count.

        Both can be averaged over devices and microbatches, and their ratio is the mean loss. The
        count is None if the first value already is the mean loss.
        """
        if "mix" in batch:
            (first, count), (second, _) = (self.loss(outputs, x) for x in _unmixed(batch))
            return first + second, count
        label, has_unknowns = batch["label"], any(head.HAS_UNKNOWNS for head in self.heads)
        known = self.by_head("known", label) if has_unknowns else None
        if self.function and has_unknowns:  # a custom loss may mix labels, so mask its inputs
            label = self.by_head("filled", constant := jax.lax.stop_gradient(outputs), label)
            outputs = jnp.where(_expand_like(known, outputs), outputs, constant)
        if self.function:
            losses = jnp.asarray(self.function(outputs, label))
        else:
            losses = self.by_head("losses", outputs, label)

        weights = jnp.asarray(batch["weight"]) if "weight" in batch else 1.0
        if np.shape(weights) != losses.shape[: np.ndim(weights)]:
            raise EcgjaxError(
                f"the loss has shape {losses.shape}, and its weights {np.shape(weights)}; return "
                "one term for each label, or drop the weights"
            )
        weights = _expand_like(weights, losses) if np.ndim(weights) else weights
        if known is not None:  # a term that covers several labels counts if any is known
            aligned = losses.ndim if losses.shape == known.shape[: losses.ndim] else 0
            known = known.any(axis=tuple(range(aligned, known.ndim)))
            losses = jnp.where(known, losses, 0) if self.function else losses
            weights = jnp.where(known, weights, 0) if "weight" in batch else weights
        count = known.mean() if known is not None and self.counts_known else None
        return self.heads[0].mean(losses, weights, {} if self.function else batch), count

    def columns(self, *arrays: Any) -> Iterator[tuple[Any, ...]]:
        """Each head, with its columns of each array."""
        start = 0
        for head in self.heads:
            end = start + head.width
            yield head, *(x[..., start:end] if self.heads[1:] else x for x in arrays)
            start = end

    def by_head(self, method: str, *arrays: Any) -> Any:
        """Call a method of each head on that head's columns, and concatenate the results."""
        results = [getattr(head, method)(*columns) for head, *columns in self.columns(*arrays)]
        return jnp.concatenate(results, axis=-1) if results[1:] else results[0]


def _unmixed(batch: Batch) -> Iterator[Batch]:
    """The two sets of labels of a batch from mixup, each weighted by its share."""
    for prefix, share in (("", batch["mix"]), ("other_", 1 - batch["mix"])):
        weight = batch.get(f"{prefix}weight", jnp.ones_like(share))
        yield {"label": batch[f"{prefix}label"], "weight": weight * _expand_like(share, weight)}


def _expand_like(values: Any, like: jax.Array) -> jax.Array:
    """`values` with trailing axes of size 1, to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
