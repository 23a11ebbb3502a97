"""HDF5 and .npy files, which may hold many records, as CODE-15's do."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import MAX_CHANNELS, check_unpacked
from ecgjax.io._signals import Stored
from ecgjax.io.formats.arrays._hdf5 import hdf5_value, local_node, local_nodes, open_hdf5
from ecgjax.io.formats.arrays._named_arrays import SIGNAL_NAME, stored_variables

_IDS = re.compile(r"((exam|record|ecg|study)_?)?(ids?|names?)|records?", re.I)
_SPH = Hints(fs=500, units="mV", leads=STANDARD_LEADS)
_ECHONEXT = Hints(fs=250, units="mV", leads=STANDARD_LEADS)
_CODE15 = Hints(fs=400, units="mV", leads=STANDARD_LEADS)


def read_hdf5(path: Path, hints: Hints) -> Stored:
    with open_hdf5(path) as file:
        variables = hdf5_value(file, path)
    stored = stored_variables(variables, hints)
    if re.fullmatch(r"A\d{5}", path.stem) and getattr(variables.get("ecg"), "dtype", 0) == "f2":
        stored.usual = _SPH
    return stored


def stacked_names(path: Path) -> dict[str, int | str]:
    """Each record's row index or HDF5 node, by record name. Empty for a single-record file."""
    status = path.stat()
    return _stacked_names(path, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=4)
def _stacked_names(path: Path, _changed: int, size: int) -> dict[str, int | str]:
    if path.suffix.lower() == ".npy":
        array = _open_npy(path)
        return {str(row): row for row in range(len(array))} if _is_stack(array) else {}
    with open_hdf5(path) as file:
        nodes = local_nodes(file)
        if not (stack := _stack_among(nodes)):
            records = [name for name, node in nodes.items() if _is_record(name, node)]
            return {name: name for name in records} if len(records) > 1 else {}
        check_unpacked(256 * (count := len(nodes[stack])), size)
        listed = (n for key, n in nodes.items() if _IDS.fullmatch(key) and _shape(n) == (count,))
        ids = next((node[()].tolist() for node in listed), range(count))
    texts = [id_.decode(errors="replace") if isinstance(id_, bytes) else str(id_) for id_ in ids]
    names = [re.sub(r"^\W|[^\w.-]", "_", text) or "_" for text in texts]
    rows: dict[str, int | str] = {}
    for row, name in enumerate(names):
        rows[f"{name}-{row}" if name in rows else name] = row
    return rows


def read_stacked(path: Path, name: str, hints: Hints) -> Stored:
    place = stacked_names(path)[name]
    if path.suffix.lower() == ".npy":
        stored = stored_variables({"signal": _open_npy(path)[place]}, hints)
        if re.fullmatch(r"EchoNext_\w+_waveforms", path.stem):
            stored.usual = _ECHONEXT
            stored.warnings.append("EchoNext's signals are standardised, and are read as if in mV")
        return stored
    with open_hdf5(path) as file:
        variables = dict(file.attrs)
        if isinstance(place, str):
            node = local_node(file, place)
            return stored_variables(
                {**node.attrs, "signal": hdf5_value(node, path)} | variables, hints
            )
        nodes = local_nodes(file)
        stack = nodes.pop(str(_stack_among(nodes)))
        sizes = np.prod([stack.shape[1:], (stack.chunks or (1, 1, 1))[1:]], axis=1, dtype=float)
        check_unpacked(int(8 * sizes.max() * (stack.chunks or [1])[0]), path.stat().st_size)
        for key, node in nodes.items():
            if _shape(node) == (len(stack),) and re.fullmatch(
                "(?i)age|sex|gender|(patient|subject).*", key
            ):
                variables[key] = raw.decode() if isinstance(raw := node[place], bytes) else raw
            elif getattr(node, "size", np.inf) <= MAX_CHANNELS:
                variables[key] = hdf5_value(node, path)
        stored = stored_variables({**variables, **stack.attrs, "signal": stack[place]}, hints)
        if stack.name == "/tracings" and stack.shape[1:] == (4096, 12):
            stored.usual = _CODE15
            if not hints.units:
                stored.warnings.append("CODE-15's 400 Hz and mV are assumed; confirm with --units")
    return stored


def _open_npy(path: Path) -> Any:
    """A stack may have a channel axis of length one after the records', as for a 2-D network."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return array[:, 0] if array.ndim == 4 and array.shape[1] == 1 else array


def _shape(node: Any) -> tuple[int, ...]:
    return getattr(node, "shape", None) or ()


def _is_stack(node: Any) -> bool:
    """Whether the shape is (record, time, lead) or (record, lead, time), even for one lead."""
    shape = _shape(node)
    return len(shape) == 3 and shape[0] > 1 and max(shape[1:]) > 64 and node.dtype.kind in "iuf"


def _stack_among(nodes: dict[str, Any]) -> str | None:
    stacks = [name for name, node in nodes.items() if _is_stack(node)]
    return max(stacks, key=lambda name: nodes[name].size, default=None)


def _is_record(name: str, node: Any) -> bool:
    """Whether a node is a record: a group with a signal, or an array with a digit in its name."""
    if hasattr(node, "keys"):
        return any(re.fullmatch(SIGNAL_NAME, key, re.I) for key in node)
    shape = _shape(node)
    return len(shape) == 2 and min(shape) > 1 and max(shape) > 64 and bool(re.search(r"\d", name))
