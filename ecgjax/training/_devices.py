"""The devices' side of training: where the states and the data lie, and how steps are dispatched.

One run is data parallel: every device has its whole state, and a shard of each batch. Runs side by
side have a device each, and their arrays are stacked on a leading axis.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._packed import COUNTS, PackedSlices
from ecgjax.data.pipeline._pipeline import FINISHED, Feed, Pipeline
from ecgjax.io._limits import free_memory_bytes
from ecgjax.runtime._accelerators import device_bytes
from ecgjax.runtime._heap import Reusing
from ecgjax.runtime._mesh import Placement, put
from ecgjax.training._program import Knobs, Program, input_shardings, jit_step
from ecgjax.training._step import State

Spec = dict[str, jax.ShapeDtypeStruct]

MAX_FILL = 0.8  # of a device's memory, by the step and its data. Validation needs the rest.
_MAX_STEPS_PER_DISPATCH = 64
_SAMPLES_PER_DISPATCH = 2**20  # on a device, so that a request to stop waits a few seconds at most


class Dispatch(NamedTuple):
    """One run's input to the compiled step.

    With its data on the device, `batch` and `knobs` have a leading axis of steps, of which those
    from `span[0]` up to `span[1]` are taken.
    """

    batch: Batch
    knobs: Knobs
    span: np.ndarray | None = None


class Layout(NamedTuple):
    """How a step is compiled and fed. Make one with `layout_of`."""

    program: Program
    on: Placement
    feed: Feed
    side_by_side: bool = False

    @property
    def is_resident(self) -> bool:
        return self.feed.form == "indices"

    @property
    def step(self) -> Reusing:
        return jit_step(self.program, self.on, self.is_resident, self.side_by_side)

    def lower(self, batch: Batch, size: int, knobs: Knobs, tables: Spec) -> jax.stages.Lowered:
        """Lower the step for batches of `size` rows, each shaped like those of `batch`."""
        steps, runs = (self.feed.steps,) * self.is_resident, self.on.by_batch.mesh.size

        def like(x: Any, *shape: int) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(x.dtype)
            return jax.ShapeDtypeStruct((runs,) * self.side_by_side + shape, dtype)

        arguments = [
            jax.tree.map(lambda x: like(x, *x.shape), jax.eval_shape(self.program.init, knobs)),
            {key: like(x, *steps, size, *x.shape[len(steps) + 1 :]) for key, x in batch.items()},
            jax.tree.map(lambda x: like(x, *steps), knobs),
        ]
        if self.is_resident:
            arguments += [like(np.int32(0), 2), {k: like(x, *x.shape) for k, x in tables.items()}]
        return self.step.jitted.lower(*arguments)

    def fits(self, pipeline: Pipeline, size: int, knobs: Knobs, tables: Spec) -> bool:
        """Whether the compiler leaves enough of a device's memory free. A CPU has no limit."""
        if not (limit := device_bytes(jax.local_devices()[0])):
            return True
        try:
            compiled = self.lower(pipeline.sent(self.feed)[0], size, knobs, tables).compile()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return False
        return needed_bytes(compiled) <= MAX_FILL * limit


def layout_of(
    program: Program, config: Config, on: Placement, feed: Feed, side_by_side: bool = False
) -> Layout:
    if feed.form != "finished":
        program = replace(program, finishing=(config.augment, config.preprocess))
    return Layout(program, on, feed, side_by_side)


def needed_bytes(compiled: Any) -> int:
    memory, kinds = compiled.memory_analysis(), ("argument", "output", "temp", "generated_code")
    total = sum(getattr(memory, f"{kind}_size_in_bytes") for kind in kinds)
    return total - memory.alias_size_in_bytes


def bytes_of(tables: Spec) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in tables.values())


def largest_tables(each: Sequence[PackedSlices]) -> Spec:
    """Shapes that hold any of several runs' tables."""
    specs = [packed.table_spec() for packed in each]
    return {key: max((spec[key] for spec in specs), key=lambda x: x.size) for key in specs[0]}


def feeds(config: Config, tables: Spec, platform: str, devices: int) -> list[Feed]:
    """The ways to feed a run, the best first. Without `tables`, its examples are not packed.

    A CPU gains nothing from a copy of the records, and its convolutions are slow inside a loop.
    """
    if not tables:
        return [FINISHED]
    train, is_cpu = config.train, platform == "cpu"
    samples = train.batch_size // devices * config.preprocess.slice_length
    steps = min(max(_SAMPLES_PER_DISPATCH // max(samples, 1), 1), _MAX_STEPS_PER_DISPATCH)
    resident = Feed("indices", train.steps_per_dispatch or (1 if is_cpu else steps))
    stream = Feed("finished" if is_cpu and not config.augment.on_device else "16 bits")
    if tables[COUNTS].shape[1] >= 2**31 or train.data_on_device is False:  # of int32 indices
        return [stream]
    if train.data_on_device:
        return [resident]
    return [stream] if is_cpu else [resident, stream]


def host_has_room(tables: Spec, processes: int) -> bool:
    """Whether each of a machine's `processes` can assemble the tables."""
    return 2 * processes * bytes_of(tables) <= free_memory_bytes()


class Devices:
    """Holds the runs' states on the devices, and steps them. `packed` has each run's records."""

    def __init__(
        self, layout: Layout, states: Sequence[State], packed: Sequence[PackedSlices]
    ) -> None:
        self._layout, self._step = layout, layout.step
        self._shardings = input_shardings(layout.on, layout.is_resident, layout.side_by_side)
        self._state = put(self._joined(states), self._shardings[0])
        self._tables = [self._place_tables(packed)] if layout.is_resident else []

    @property
    def under_way(self) -> jax.Array:
        return self._state.step

    def run(self, dispatches: Sequence[Dispatch]) -> jax.Array:
        """Start each run's steps. The losses are by run and step, without the axes not in use."""
        batch, *rest = self._joined(dispatches)
        batch, rest = put(batch, self._shardings[1]), [x for x in rest if x is not None]
        self._state, losses = self._step(self._state, batch, *rest, *self._tables)
        return losses

    def host_state(self, run: int) -> State:
        """A copy, since the next step overwrites the device's buffers."""
        state = jax.block_until_ready(self._state)
        if not self._layout.side_by_side:
            return jax.tree.map(np.array, jax.device_get(state))

        def of_run(x: jax.Array) -> np.ndarray:
            shard = next(s for s in x.addressable_shards if (s.index[0].start or 0) == run)
            return np.array(np.asarray(shard.data)[0])

        return jax.tree.map(of_run, state)

    def _joined(self, trees: Sequence[Any]) -> Any:
        return (
            jax.tree.map(lambda *x: np.stack(x), *trees) if self._layout.side_by_side else trees[0]
        )

    def _place_tables(self, packed: Sequence[PackedSlices]) -> dict[str, jax.Array]:
        sharding = self._shardings[-1]
        if not self._layout.side_by_side:
            return put(packed[0].tables(), sharding)
        spec, shards = largest_tables(packed), []

        def padded(x: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
            return np.pad(x, [(0, n) for n in np.subtract(like.shape, x.shape)])[None]

        for each, device in zip(packed, sharding.mesh.devices, strict=True):  # one at a time
            shards.append(jax.device_put(jax.tree.map(padded, each.tables(), spec), device))
        return {
            key: jax.make_array_from_single_device_arrays(
                (len(shards), *like.shape), sharding, [shard[key] for shard in shards]
            )
            for key, like in spec.items()
        }
