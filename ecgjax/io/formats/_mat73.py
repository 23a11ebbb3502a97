"""MATLAB v7.3, which is HDF5. That can link to other files; such links are refused."""

from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax.io._limits import MOST_CHANNELS, check_memory, check_unpacked

_DEEPEST, _MOST_NODES = 8, 5000


def load_mat73(path: Path) -> dict[str, Any]:
    with require("h5py", "formats").File(path, "r", locking=False) as file:
        return _Walk(file, path.stat().st_size).value(file, 0)


class _Walk:
    def __init__(self, file: Any, size: int) -> None:
        self._h5py, self._file, self._size = require("h5py", "formats"), file, size
        self._nodes = self._unpacked = 0

    def value(self, node: Any, depth: int) -> Any:
        self._nodes += 1
        if depth > _DEEPEST or self._nodes > _MOST_NODES:
            raise ValueError("it has too many parts for a recording")
        if isinstance(node, self._h5py.Dataset):
            return self._array(node, depth)
        names = [name for name in node if not name.startswith("#")]
        if any(type(node.get(name, getlink=True)) is not self._h5py.HardLink for name in names):
            raise _outside()
        return {name: self.value(node[name], depth + 1) for name in names}

    def _array(self, node: Any, depth: int) -> Any:
        if node.is_virtual or node.external:
            raise _outside()
        is_cell = self._h5py.check_ref_dtype(node.dtype) is self._h5py.Reference
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if node.size > MOST_CHANNELS if is_cell else node.dtype.kind not in "iuf":
            return None
        self._unpacked += (
            max(node.size, int(np.prod(node.chunks or 0, dtype=float))) * node.dtype.itemsize
        )
        check_unpacked(self._unpacked, self._size)
        check_memory(2 * self._unpacked)
        array = np.asarray(node[()]).T
        if is_cell:
            return [self.value(self._file[reference], depth + 1) for reference in array.ravel()]
        if node.dtype == np.uint16 and node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = [
                row.astype("<u2").tobytes().decode("utf-16-le") for row in array[:MOST_CHANNELS]
            ]
            return rows[0] if len(rows) == 1 else rows
        return array.squeeze()


def _outside() -> EcgjaxError:
    return EcgjaxError("links to data elsewhere, which is never opened; save the values themselves")
