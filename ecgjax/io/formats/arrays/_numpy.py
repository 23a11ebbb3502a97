"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_memory, check_unpacked
from ecgjax.io._signals import Stored, given_leads
from ecgjax.io.formats._sample_table import stored_grid, upright
from ecgjax.io.formats.arrays._named_arrays import stored_variables

_PICKLED = "pickled objects, which could run code and are never opened; save plain arrays"


def read_npy(path: Path, hints: Hints) -> Stored:
    with path.open("rb") as file:
        if _is_pickled(file, path.stat().st_size):
            raise EcgjaxError(f"holds {_PICKLED}")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names:
        return stored_variables({name: array[name] for name in array.dtype.names}, hints)
    return stored_grid(upright(np.asarray(array), len(given_leads(hints))), None, hints)


def read_npz(path: Path, hints: Hints) -> Stored:
    variables, pickled = {}, []
    with zipfile.ZipFile(path) as archive:
        members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
        check_unpacked(size := sum(item.file_size for item in members), path.stat().st_size)
        check_memory(2 * size)
        for item in members:
            if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise EcgjaxError("is not packed as NumPy does; save it with np.savez")
            with archive.open(item) as file:
                if _is_pickled(file, item.file_size):
                    pickled.append(item.filename[:-4])
                else:
                    file.seek(0)
                    variables[item.filename[:-4]] = npy.read_array(file, allow_pickle=False)
    if pickled and all(array.size < 2 for array in variables.values()):
        raise EcgjaxError(f"holds {_PICKLED}")
    stored = stored_variables(variables, hints)
    if pickled:
        stored.warnings.append(f"left out pickled objects: {some(pickled)}")
        stored.remedy = f", or save {some(pickled)} without pickling"
    return stored


def _is_pickled(file: IO[bytes], size: int) -> bool:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"too short for the shape {shape}")
    return dtype.hasobject
