"""Reading and writing a checkpoint's arrays. This is the only module that uses Orbax."""

import json
from pathlib import Path

import jax
import numpy as np
import tensorstore


def write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write the arrays from this host alone, since each host holds the whole state.

    This needs Orbax's older interface: `v1.save` waits for all hosts even when told not to.
    """
    from orbax import checkpoint as orbax  # slow to import

    index = jax.process_index()
    alone = orbax.options.MultiprocessingOptions(primary_host=index, active_processes={index})
    handler = orbax.CompositeCheckpointHandler(
        composite_options=orbax.CompositeOptions(multiprocessing_options=alone),
        state=orbax.PyTreeCheckpointHandler(use_zarr3=True, multiprocessing_options=alone),
    )
    with orbax.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        checkpointer.save(folder, orbax.args.Composite(state=orbax.args.PyTreeSave(arrays)))


def read_arrays(folder: Path) -> dict[str, np.ndarray]:
    """Read with TensorStore directly, since importing Orbax takes longer than a prediction."""
    state = folder / "state"
    layout = json.loads((state / "_METADATA").read_bytes())
    names = [leaf["key_metadata"][0]["key"] for leaf in layout["tree_metadata"].values()]
    base = {"driver": "file", "path": f"{state}/"}
    store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    spec = {"driver": "zarr3" if layout["use_zarr3"] else "zarr"}
    opened = [tensorstore.open(spec, kvstore=store / f"{name}/", read=True) for name in names]
    reading = [array.result().read() for array in opened]
    return {name: array.result() for name, array in zip(names, reading, strict=True)}
