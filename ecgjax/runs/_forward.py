"""A network's outputs for whole records, for validation and for everything after training."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from ecgjax.config._data_keys import Preprocess
from ecgjax.data.pipeline._ordered import ordered_batches
from ecgjax.models._embedding import embed
from ecgjax.models._registry import without_dropout
from ecgjax.models._regressor import Regressor
from ecgjax.models._variables import Network, Variables
from ecgjax.nn._platform import tracing_for
from ecgjax.runs._traced import traced_once
from ecgjax.runtime._accelerators import device_bytes
from ecgjax.runtime._cpu import compiler_options
from ecgjax.runtime._heap import Reusing
from ecgjax.runtime._mesh import AXIS, on_each, round_up

Example = tuple[np.ndarray, np.ndarray]  # a conditioned signal and its meta
Mapping = Literal["auto", "vmap", "map"]

_MEMBERS = "members"
_USABLE = 0.9  # of a device's memory
_SAMPLES_PER_DEVICE = 2**16  # per batch and lead: 8 of the paper's slices


def stack(members: Sequence[Variables]) -> Variables:
    """Members of one architecture as one tree of NumPy arrays, with a leading member axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


class Pass(NamedTuple):
    """What a network gives for a batch."""

    model: Network
    multilabel: bool = False
    embeds: bool = False

    def __call__(self, variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        if self.embeds:
            return embed(self.model, variables, signal, meta)
        logits = self.model.apply(variables, signal, meta, train=False)
        if isinstance(self.model, Regressor):
            return logits
        return jax.nn.sigmoid(logits) if self.multilabel else jax.nn.softmax(logits)


def ensemble_mesh(devices: Sequence[Any], ways: int = 1) -> Mesh:
    """The members are shared out in `ways` groups, and the batch among each group's devices."""
    return Mesh(np.reshape(devices, (ways, -1)), (_MEMBERS, AXIS), (AxisType.Auto,) * 2)


@functools.lru_cache(maxsize=8)
def jit_members(one: Pass, mesh: Mesh, mapping: Mapping) -> Reusing:
    """(stacked, signal, meta) to (member, batch, ...), or for "map", one member's by its index.

    Not `lax.map`: inside a compiled loop, XLA's direct convolution is ten times as slow on a CPU.
    """
    platform = mesh.devices.flat[0].platform

    @tracing_for(platform, "highest")
    def at(index: int, stacked: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        return one(jax.tree.map(lambda leaf: leaf[index], stacked), signal, meta)

    @tracing_for(platform, "highest")
    def together(stacked: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        return jax.vmap(lambda variables: one(variables, signal, meta))(stacked)

    inputs = P(_MEMBERS), P(AXIS), P(AXIS)
    jit = functools.partial(jax.jit, compiler_options=compiler_options(platform))
    if mapping == "vmap":
        return Reusing(jit(on_each(together, mesh, inputs, P(_MEMBERS, AXIS))), platform)
    member = on_each(traced_once(at, one.model, one[1:]), mesh, (P(), *inputs), P(AXIS))
    return Reusing(jit(member), platform)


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
            mapping = "map" if jax.local_devices()[0].platform == "cpu" else "vmap"
        self.multilabel, self._settings, self._mapping = multilabel, settings, mapping
        self._pass = Pass(without_dropout(model), multilabel, embeds)
        self._share = min(max(_SAMPLES_PER_DEVICE // settings.slice_length, 1), 64)
        self._placed: list[tuple[Variables, Variables, Mesh]] = []  # the latest stack

    def for_flat_leads(self) -> "Forward":
        """For records of which some leads were zeroed: those have no part in the scale."""
        other = copy.copy(self)
        other._settings = self._settings.model_copy(update={"missing_leads": "zero"})
        return other

    def __call__(
        self,
        stacked: Variables,
        records: Iterable[Example],
        count: int,
        on_records: Callable[[int], None] = lambda finished: None,
    ) -> np.ndarray:
        """(member, record, class): the mean over each of the `count` records' slices."""
        members, (first, records) = len(jax.tree.leaves(stacked)[0]), _peek(records)
        weights, mesh = self._place(stacked, first)
        compiled, devices = jit_members(self._pass, mesh, self._mapping), mesh.shape[AXIS]
        size = min(self._share * devices, round_up(1 << (count - 1).bit_length(), devices))
        totals, slices = np.zeros(0), np.zeros(count)

        def collect(result: jax.Array | list[jax.Array], owners: np.ndarray) -> None:
            nonlocal totals
            rows = np.asarray(result)[:members].swapaxes(0, 1)[: len(owners)]
            if not totals.size:
                totals = np.zeros((count, *rows.shape[1:]))
            on_records(int((slices[np.unique(owners)] == 0).sum()))
            np.add.at(totals, owners, rows)
            np.add.at(slices, owners, 1)

        # One batch stays in flight, so that the devices work while the next is cut.
        pending = []
        for batch in ordered_batches(records, self._settings, size):
            inputs = jax.device_put((batch.signal, batch.meta), NamedSharding(mesh, P(AXIS)))
            if self._mapping == "vmap":
                pending.append((compiled(weights, *inputs), batch.owners))
            else:
                each = [compiled(index, weights, *inputs) for index in range(members)]
                pending.append((each, batch.owners))
            if len(pending) > 1:
                collect(*pending.pop(0))
        collect(*pending.pop())
        return (totals / slices[:, None, None]).swapaxes(0, 1)

    def _place(self, stacked: Variables, record: Example) -> tuple[Variables, Mesh]:
        """On every device, or if the compiler says that they do not fit, in the fewest groups."""
        if (placed := self._placed[:]) and placed[0][0] is stacked:
            return placed[0][1:]
        devices, members = jax.local_devices(), len(jax.tree.leaves(stacked)[0])
        limit = device_bytes(devices[0]) if self._mapping == "vmap" and members > 1 else None
        for ways in (ways for ways in range(1, len(devices) + 1) if len(devices) % ways == 0):
            mesh, rows = ensemble_mesh(devices, ways), np.arange(round_up(members, ways)) % members
            padded = jax.tree.map(itemgetter(rows), stacked) if members % ways else stacked
            if not limit or ways >= members or self._bytes(padded, record, mesh) <= _USABLE * limit:
                break
        weights = jax.device_put(padded, NamedSharding(mesh, P(_MEMBERS)))
        self._placed[:] = [(stacked, weights, mesh)]
        return weights, mesh

    def _bytes(self, stacked: Variables, record: Example, mesh: Mesh) -> float:
        """What each device needs for a full batch."""

        def like(axis: str, array: np.ndarray) -> jax.ShapeDtypeStruct:
            sharding = NamedSharding(mesh, P(axis))
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

        batch = next(ordered_batches([record], self._settings, self._share * mesh.shape[AXIS]))
        weights = jax.tree.map(functools.partial(like, _MEMBERS), stacked)
        lowered = jit_members(self._pass, mesh, "vmap").jitted.lower(
            weights, like(AXIS, batch.signal), like(AXIS, batch.meta)
        )
        try:
            memory = lowered.compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses what does not fit
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return float("inf")
        return memory.argument_size_in_bytes + memory.temp_size_in_bytes


def _peek(records: Iterable[Example]) -> tuple[Example, Iterable[Example]]:
    rest = iter(records)
    first = next(rest)
    return first, itertools.chain([first], rest)
