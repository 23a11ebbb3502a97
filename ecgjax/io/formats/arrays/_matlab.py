"""MATLAB files: v4 and v5 (also called v6 and v7) through SciPy, v7.3 through h5py."""

import io
from pathlib import Path
from typing import Any

import scipy  # which imports `io` on first use

from ecgjax._errors import EcgjaxError, brief
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_memory
from ecgjax.io._signals import Stored
from ecgjax.io.formats.arrays._hdf5 import load_mat73
from ecgjax.io.formats.arrays._mat5 import checked_mat5
from ecgjax.io.formats.arrays._named_arrays import stored_variables


def read_matlab(path: Path, hints: Hints) -> Stored:
    return stored_variables(load_variables(path), hints)


def load_variables(path: Path) -> dict[str, Any]:
    """Load a file's variables. Structs become dicts, cells lists, and arrays are squeezed."""
    try:
        with path.open("rb") as file:
            version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            return load_mat73(path)
        check_memory(3 * path.stat().st_size)
        data = checked_mat5(path.read_bytes()) if version == 1 else path.read_bytes()
        variables = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except EcgjaxError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise EcgjaxError(
            f"{path.name} is cut short or not a MATLAB file ({brief(error)}); copy it again"
        ) from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}
