"""A network's outputs for whole records, for validation and for everything after training."""

import copy
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.data._ordered import ordered_batches
from ecgjax.models._embedding import embed
from ecgjax.models._registry import without_dropout
from ecgjax.models._regressor import Regressor
from ecgjax.models._variables import Network, Variables
from ecgjax.runs._traced import traced_once
from ecgjax.runtime._heap import Reusing
from ecgjax.runtime._mesh import placement, round_up

Mapping = Literal["auto", "vmap", "map"]

_SAMPLES_PER_DEVICE = 2**16  # per batch and lead: 8 of the paper's slices


def stack(members: Sequence[Variables]) -> Variables:
    """Members of one architecture as one tree, with a leading member axis."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    return jax.device_put(stacked, placement(jax.local_devices()).replicated)


@functools.lru_cache(maxsize=8)
def _compile(model: Network, mapping: Mapping, multilabel: bool, embeds: bool) -> Any:
    def one(variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        if embeds:
            return embed(model, variables, signal, meta)
        logits = model.apply(variables, signal, meta, train=False)
        if isinstance(model, Regressor):
            return logits
        return jax.nn.sigmoid(logits) if multilabel else jax.nn.softmax(logits)

    def at(index: int, stacked: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        return one(jax.tree.map(lambda leaf: leaf[index], stacked), signal, meta)

    member = Reusing(jax.jit(traced_once(at, model, (multilabel, embeds))))

    # Not `lax.map`: inside a compiled loop, XLA's direct convolution is ten times as slow on a CPU.
    def in_turn(stacked: Variables, signal: jax.Array, meta: jax.Array) -> list[jax.Array]:
        count = len(jax.tree.leaves(stacked)[0])
        return [member(index, stacked, signal, meta) for index in range(count)]

    return jax.jit(jax.vmap(one, (0, None, None))) if mapping == "vmap" else in_turn


class Forward:
    """A network compiled once, for any stack of its weights and for records of any length.

    It runs on this host's devices, and never waits for another host.
    """

    def __init__(
        self,
        model: Network,
        settings: Preprocess,
        mapping: Mapping = "auto",
        multilabel: bool = False,
        embeds: bool = False,
    ) -> None:
        if mapping == "auto":  # see benchmarks/ensemble.py
            mapping = "map" if jax.default_backend() == "cpu" else "vmap"
        self.multilabel = multilabel
        self._members = _compile(without_dropout(model), mapping, multilabel, embeds)
        self._settings, self._by_batch = settings, placement(jax.local_devices()).by_batch
        share = min(max(_SAMPLES_PER_DEVICE // settings.slice_length, 1), 64)
        self._batch_size = share * jax.local_device_count()

    def for_flat_leads(self) -> "Forward":
        """For records of which some leads were zeroed: those have no part in the scale."""
        other = copy.copy(self)
        other._settings = self._settings.model_copy(update={"missing_leads": "zero"})
        return other

    def __call__(
        self,
        stacked: Variables,
        records: Iterable[tuple[np.ndarray, np.ndarray]],
        count: int,
        on_records: Callable[[int], None] = lambda finished: None,
    ) -> np.ndarray:
        """(member, record, class): the mean over each of the `count` records' slices."""
        enough = round_up(1 << (count - 1).bit_length(), jax.local_device_count())
        size = min(self._batch_size, enough)
        totals, slices = np.zeros(0), np.zeros(count)

        def collect(result: jax.Array | list[jax.Array], owners: np.ndarray) -> None:
            nonlocal totals
            rows = np.asarray(result).swapaxes(0, 1)[: len(owners)]
            if not totals.size:
                totals = np.zeros((count, *rows.shape[1:]))
            on_records(int((slices[np.unique(owners)] == 0).sum()))
            np.add.at(totals, owners, rows)
            np.add.at(slices, owners, 1)

        # One batch stays in flight, so that the devices work while the next is cut.
        pending = []
        for batch in ordered_batches(records, self._settings, size):
            inputs = jax.device_put((batch.signal, batch.meta), self._by_batch)
            pending.append((self._members(stacked, *inputs), batch.owners))
            if len(pending) > 1:
                collect(*pending.pop(0))
        collect(*pending.pop())
        return (totals / slices[:, None, None]).swapaxes(0, 1)
