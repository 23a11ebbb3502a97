"""Data parallelism: every device holds the whole state and a share of each batch."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


class Placement(NamedTuple):
    replicated: NamedSharding
    by_batch: NamedSharding


def placement() -> Placement:
    mesh = Mesh(np.array(jax.devices()), ("batch",), axis_types=(AxisType.Auto,))
    return Placement(
        NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))
    )


def fill_devices(batch_size: int) -> int:
    """The next batch size that every device gets an equal share of."""
    return batch_size + -batch_size % jax.device_count()
