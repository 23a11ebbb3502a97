"""The forward pass, shared by validation and by every use of a trained run."""

import copy
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from ecgjax.models._embedding import embed
from ecgjax.models._registry import without_dropout
from ecgjax.models._variables import Network, Variables
from ecgjax.nn._platform import channels_last, tracing_for
from ecgjax.runs._traced import traced_once
from ecgjax.runtime._accelerators import device_bytes
from ecgjax.runtime._cpu import compiler_options, is_hasty, unoptimised
from ecgjax.runtime._heap import Reusing
from ecgjax.runtime._mesh import AXIS, on_each, round_up
from ecgjax.tasks._objective import Objective
from ecgjax.tasks._task import Task
from ecgjax.tasks.units._unit import Case

Mapping = Literal["auto", "vmap", "map"]

_MEMBERS = "members"
_MAX_HASTY_SLICES = 8
_MAX_FILL = 0.9  # the fraction of a device's memory that may be used
_SAMPLES_PER_DEVICE = 2**16  # per batch and lead: 8 of the paper's slices


def stack(members: Sequence[Variables]) -> Variables:
    """Stack the weights of same-architecture members along a leading axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


class Pass(NamedTuple):
    """One network's forward pass on a batch: its activated outputs, or its embeddings."""

    model: Network
    objective: Objective
    embeds: bool = False

    def __call__(self, variables: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        if self.embeds:
            return embed(self.model, variables, signal, self.objective.visible(meta))
        outputs = self.objective.apply(self.model, variables, signal, meta, train=False)
        return self.objective.by_head("activate", outputs)


class Raveled(NamedTuple):
    """How a member's weights lie in one vector. A small network's hundreds of arrays would take
    as long to pass, and to trace, as it takes to run."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, stacked: Variables) -> tuple[Self, np.ndarray]:
        leaves, tree = jax.tree.flatten(stacked)
        rows = np.hstack([np.asarray(leaf).reshape(len(leaf), -1) for leaf in leaves])
        return cls(tree, tuple(leaf.shape[1:] for leaf in leaves)), rows

    def unravel(self, vector: jax.Array) -> Variables:
        parts = jax.lax.split(vector, list(map(math.prod, self.shapes)))
        return self.tree.unflatten(map(jax.lax.reshape, parts, self.shapes))


class _Placed(NamedTuple):
    stacked: Variables
    members: int
    weights: Any  # on the devices
    mesh: Mesh
    raveled: Raveled | None


def ensemble_mesh(devices: Sequence[Any], ways: int = 1) -> Mesh:
    """A mesh that shards the members over `ways` groups, and the batch within each group."""
    return Mesh(np.reshape(devices, (ways, -1)), (_MEMBERS, AXIS), (AxisType.Auto,) * 2)


def _has_short_kernels(model: Network) -> bool:
    return getattr(model, "SHORT_KERNELS", False)


@functools.lru_cache(maxsize=8)
def jit_members(
    apply: Pass, mesh: Mesh, mapping: Mapping, hasty: bool = False, raveled: Raveled | None = None
) -> Reusing:
    """Jit (stacked, signal, meta) -> (member, batch, ...). "map" runs one member, by its index.

    Not `lax.map`: inside a compiled loop, XLA's direct convolution is ten times slower on a CPU.
    """
    platform = mesh.devices.flat[0].platform
    short_kernels = platform == "cpu" and mapping == "map" and _has_short_kernels(apply.model)

    @tracing_for(platform, "highest")
    def at(index: int, stacked: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        variables = jax.tree.map(lambda leaf: leaf[index], stacked)
        with channels_last(short_kernels):
            return apply(raveled.unravel(variables) if raveled else variables, signal, meta)

    @tracing_for(platform, "highest")
    def together(stacked: Variables, signal: jax.Array, meta: jax.Array) -> jax.Array:
        return jax.vmap(lambda variables: apply(variables, signal, meta))(stacked)

    inputs = P(_MEMBERS), P(AXIS), P(AXIS)
    options = (unoptimised if hasty else compiler_options)(platform, short_kernels=short_kernels)
    jit = functools.partial(jax.jit, compiler_options=options)
    if mapping == "vmap":
        return Reusing(jit(on_each(together, mesh, inputs, P(_MEMBERS, AXIS))), platform)
    member = on_each(
        traced_once(at, apply.model, (apply[1:], raveled)), mesh, (P(), *inputs), P(AXIS)
    )
    return Reusing(jit(member), platform)


class Forward:
    """A network compiled once, for any stack of its weights and for cases of any length.

    It runs on this host's devices, and never waits for another host. With `rows`, every batch has
    that many slices on one device, so that nothing is ever compiled again. For a command on a few
    short records, a network that takes far longer to compile than to run is left unoptimised.
    """

    def __init__(
        self,
        model: Network,
        task: Task,
        mapping: Mapping = "auto",
        embeds: bool = False,
        rows: int = 0,
    ) -> None:
        self._unit, self._devices = task.unit, jax.local_devices()[: 1 if rows else None]
        if mapping == "auto":  # see benchmarks/ensemble.py
            mapping = "map" if self._devices[0].platform == "cpu" else "vmap"
        self._mapping, self._pass = mapping, Pass(without_dropout(model), task.objective, embeds)
        fitting = max(_SAMPLES_PER_DEVICE // task.unit.shape[0], 1)
        self._device_batch = rows or min(fitting, task.unit.MAX_ROWS)
        self._spec, self._rows = task.batch_spec, rows
        self._hasty = is_hasty() and _has_short_kernels(model)
        self._placed: list[_Placed] = []  # the latest stack

    def for_flat_leads(self) -> "Forward":
        """A copy for records with zeroed leads, which are left out of the normalisation."""
        other, settings = copy.copy(self), self._unit.preprocess
        flat = settings.model_copy(update={"missing_leads": "zero"})
        other._unit = replace(self._unit, preprocess=flat)
        return other

    def __call__(
        self, stacked: Variables, cases: Iterable[Case], count: int
    ) -> Iterator[np.ndarray]:
        """Yield (member, ...) outputs for each of the `count` cases, joined from its slices."""
        outputs = self._outputs(stacked, cases, count)
        for (_, samples), slices in itertools.groupby(outputs, lambda row: row[0][:2]):
            yield self._unit.join(((place[2], output) for place, output in slices), samples)

    def _outputs(
        self, stacked: Variables, cases: Iterable[Case], count: int
    ) -> Iterator[tuple[tuple[int, int, int], np.ndarray]]:
        """Yield ((case index, case length, slice start), output) for each slice."""
        _, members, weights, mesh, raveled = self._place(stacked)
        first = next(cases := iter(cases))
        hasty = self._hasty and len(first[0]) <= _MAX_HASTY_SLICES * self._unit.shape[0]
        compiled = jit_members(self._pass, mesh, self._mapping, hasty, raveled)
        devices = mesh.shape[AXIS]
        wanted = count * self._unit.rows(len(first[0]))  # few shapes, since each is compiled
        size = min(self._device_batch * devices, round_up(1 << (wanted - 1).bit_length(), devices))
        size = self._rows or size
        slices = (
            ((number, len(signal), start), example, meta)
            for number, (signal, given) in enumerate(itertools.chain([first], cases))
            for meta in [self._unit.meta(given)]
            for start, example in self._unit.slices(signal)
        )

        def fetched(places: Sequence[Any], result: Any) -> Iterator[Any]:
            return zip(places, np.asarray(result)[:members].swapaxes(0, 1), strict=False)

        pending = []  # one batch stays in flight, so that the devices work while the next is cut
        while rows := list(itertools.islice(slices, size)):
            places, *columns = zip(*rows, *rows[-1:] * (size - len(rows)), strict=True)
            inputs = list(map(np.stack, columns))
            # The call itself copies them faster, but may then start on a thread that keeps no
            # scratch memory. Only a small network can afford that.
            if mesh.size > 1 or members > 1 or raveled is None:
                inputs = jax.device_put(inputs, NamedSharding(mesh, P(AXIS)))
            if self._mapping == "vmap":
                result = compiled(weights, *inputs)
            else:
                result = [compiled(index, weights, *inputs) for index in range(members)]
            pending.append((places[: len(rows)], result))
            if len(pending) > 1:
                yield from fetched(*pending.pop(0))
        yield from fetched(*pending.pop())

    def _place(self, stacked: Variables) -> _Placed:
        """Replicate the weights on all devices, or shard them as little as memory allows."""
        if (placed := self._placed[:]) and placed[0].stacked is stacked:
            return placed[0]
        devices, members = self._devices, len(jax.tree.leaves(stacked)[0])
        limit = device_bytes(devices[0]) if self._mapping == "vmap" and members > 1 else None
        for ways in (ways for ways in range(1, len(devices) + 1) if len(devices) % ways == 0):
            mesh, rows = ensemble_mesh(devices, ways), np.arange(round_up(members, ways)) % members
            padded = jax.tree.map(itemgetter(rows), stacked) if members % ways else stacked
            if not limit or ways >= members or self._peak_bytes(padded, mesh) <= _MAX_FILL * limit:
                break
        is_small = self._mapping == "map" and _has_short_kernels(self._pass.model)
        raveled, arrays = Raveled.of(padded) if is_small else (None, padded)
        weights = jax.device_put(arrays, NamedSharding(mesh, P(_MEMBERS)))
        self._placed[:] = placed = [_Placed(stacked, members, weights, mesh, raveled)]
        return placed[0]

    def _peak_bytes(self, stacked: Variables, mesh: Mesh) -> float:
        """The memory that each device needs for a full batch, as the compiler estimates it."""

        def like(axis: str, array: Any) -> jax.ShapeDtypeStruct:
            sharding = NamedSharding(mesh, P(axis))
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

        batch = self._spec(self._device_batch * mesh.shape[AXIS])
        weights = jax.tree.map(functools.partial(like, _MEMBERS), stacked)
        lowered = jit_members(self._pass, mesh, "vmap").jitted.lower(
            weights, like(AXIS, batch["signal"]), like(AXIS, batch["meta"])
        )
        try:
            memory = lowered.compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses what does not fit
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return float("inf")
        return memory.argument_size_in_bytes + memory.temp_size_in_bytes
