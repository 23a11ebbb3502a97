"""Data parallelism: every device holds the whole state and a shard of each batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "batch"


class Placement(NamedTuple):
    replicated: NamedSharding
    by_batch: NamedSharding

    @property
    def platform(self) -> str:
        return self.by_batch.mesh.devices.flat[0].platform


def placement(devices: Sequence[Any] | None = None) -> Placement:
    """The shardings over `devices`, by default all, ordered so each host has adjacent rows."""
    ordered = sorted(devices or jax.devices(), key=lambda device: device.process_index)
    mesh = Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))
    return Placement(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS)))


def on_each(function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Any) -> Any:
    """Run `function` on each shard, by `shard_map`. The partitioner would all-gather batches."""
    if mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def put(tree: Any, sharding: NamedSharding) -> Any:
    """Put host-local data on the mesh: this host's rows, or all of a replicated array."""
    return jax.make_array_from_process_local_data(sharding, tree)


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple
