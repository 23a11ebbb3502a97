"""Reading HDF5, including MATLAB v7.3. Links to other files are refused."""

from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax.io._limits import MAX_CHANNELS, check_memory, check_unpacked

_MAX_DEPTH, _MAX_NODES = 8, 5000


def load_mat73(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file:
        return _Walk(file, path.stat().st_size).value(file, 0)


def open_hdf5(path: Path) -> Any:
    return require("h5py", "formats").File(path, "r", locking=False)


def local_nodes(group: Any) -> dict[str, Any]:
    return {name: local_node(group, name) for name in group if not name.startswith("#")}


def local_node(group: Any, name: str) -> Any:
    if type(group.get(name, getlink=True)) is not require("h5py", "formats").HardLink:
        raise _external_link_error()
    return _check_local(group[name])


def _check_local(node: Any) -> Any:
    if getattr(node, "is_virtual", False) or getattr(node, "external", None):
        raise _external_link_error()
    return node


def hdf5_value(node: Any, path: Path) -> Any:
    """A dataset as an array, or a group as a dictionary."""
    return _Walk(node.file, path.stat().st_size, is_matlab=False).value(node, 0)


class _Walk:
    def __init__(self, file: Any, size: int, is_matlab: bool = True) -> None:
        self._is_matlab = is_matlab
        self._h5py, self._file, self._size = require("h5py", "formats"), file, size
        self._nodes = self._unpacked = 0

    def value(self, node: Any, depth: int) -> Any:
        self._nodes += 1
        if depth > _MAX_DEPTH or self._nodes > _MAX_NODES:
            raise ValueError("it has too many parts for a recording")
        if isinstance(node, self._h5py.Dataset):
            return self._array(_check_local(node), depth)
        values = {}
        for name, child in local_nodes(node).items():
            values[name] = self.value(child, depth + 1)
            if not self._is_matlab:
                values |= {f"{name}.{key}": value for key, value in child.attrs.items()}
        return values if self._is_matlab else {**node.attrs, **values}

    def _array(self, node: Any, depth: int) -> Any:
        if self._h5py.check_string_dtype(node.dtype) and node.nbytes < 2**16:
            return node.asstr(errors="replace")[()]
        is_cell = self._h5py.check_ref_dtype(node.dtype) is self._h5py.Reference
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if node.size > MAX_CHANNELS if is_cell else node.dtype.kind not in "iuf":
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
            rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in array[:MAX_CHANNELS]]
            return rows[0] if len(rows) == 1 else rows
        return array.squeeze()


def _external_link_error() -> EcgjaxError:
    return EcgjaxError("links to data elsewhere, which is never opened; save the values themselves")
