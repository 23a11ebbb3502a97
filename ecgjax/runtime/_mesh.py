"""Data parallelism: every device holds the whole state and a share of each batch."""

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
    """Over all hosts' devices by default, in an order that gives each host adjacent rows."""
    ordered = sorted(devices or jax.devices(), key=lambda device: device.process_index)
    mesh = Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))
    return Placement(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS)))


def on_each(function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Any) -> Any:
    """Each device runs it on its own share. The partitioner would gather whole batches instead."""
    if mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def put(tree: Any, sharding: NamedSharding) -> Any:
    """Onto the mesh, from what this host holds: its own rows, or all of a replicated array."""
    return jax.make_array_from_process_local_data(sharding, tree)


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple
