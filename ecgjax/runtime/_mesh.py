"""Data parallelism: every device holds the whole state and a share of each batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "batch"


class Placement(NamedTuple):
    replicated: NamedSharding
    by_batch: NamedSharding


def placement(devices: Sequence[Any] | None = None) -> Placement:
    """Over all hosts' devices by default, in an order that gives each host adjacent rows."""
    ordered = sorted(devices or jax.devices(), key=lambda device: device.process_index)
    mesh = Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))
    return Placement(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS)))


def put(tree: Any, sharding: NamedSharding) -> Any:
    """Onto the mesh, from what this host holds: its own rows, or all of a replicated array."""
    return jax.make_array_from_process_local_data(sharding, tree)


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple
