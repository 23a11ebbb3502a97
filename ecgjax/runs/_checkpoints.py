"""Saving, loading and pruning checkpoints.

A checkpoint is a folder named by its step, holding `arrays/` and `info.json`. While it is being
written or deleted, a file `STEP.partial` lies beside it, so one without that file is complete.
Orbax renames and locks, so it writes to a local scratch folder, which is then copied.
"""

import errno
import json
import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import file_sha256, plain_path, sync_folder, write_json
from ecgjax.runs._arrays import read_arrays, write_arrays
from ecgjax.runtime._storage import (
    copy_folder,
    files_below,
    filled_names,
    on_disk,
    remove,
    scratch_folder,
)

Info = dict[str, Any]

RESTORE = "restore it from a copy, or train into a new folder"  # the remedy for any damage
_PARTIAL = ".partial"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SPARE_BYTES = 2**20  # for Orbax's own files


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def steps(self) -> list[int]:
        """The steps of the complete checkpoints, oldest first."""
        names = filled_names(self.folder)
        return sorted(int(n) for n in names if n.isdecimal() and n + _PARTIAL not in names)

    def save(self, step: int, tree: Any, info: Info) -> None:
        """Save a checkpoint. Raises OSError if the write fails, as on a full disk."""
        arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
        try:
            with scratch_folder() as scratch:
                _check_disk_space(scratch, sum(array.nbytes for array in arrays.values()))
                with plain_path(scratch) as folder:
                    write_arrays(folder / "arrays", arrays)
                write_json(scratch / "info.json", {**info, "sha256": _checksums(scratch)})
                with self._marked_partial(step) as place:
                    copy_folder(scratch, place)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as ValueError
            with suppress(OSError):
                self.keep_only(self.steps())
            raise _as_os_error(error) from None

    @contextmanager
    def _marked_partial(self, step: int) -> Iterator[Path]:
        """Yield a step's cleared folder, which is marked partial until the block succeeds."""
        marker, place = self.folder / f"{step}{_PARTIAL}", self.folder / str(step)
        self.folder.mkdir(parents=True, exist_ok=True)
        if marker.is_dir():  # as earlier releases left them
            remove(marker)
        marker.write_bytes(b"")
        sync_folder(self.folder)
        remove(place)
        yield place
        marker.unlink()
        sync_folder(self.folder)  # before any older checkpoint is deleted

    def amend(self, step: int, info: Info) -> None:
        write_json(self.folder / str(step) / "info.json", self.info(step) | info)

    def info(self, step: int) -> Info:
        try:
            return dict(json.loads((self.folder / str(step) / "info.json").read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError) as error:
            raise self.damaged(step, f"info.json: {brief(error)}") from None

    def arrays(self, step: int) -> dict[str, np.ndarray]:
        """A checkpoint's arrays by dotted path, after verifying the checksums."""
        expected = self.info(step).get("sha256")
        with on_disk(self.folder / str(step)) as copy:
            if not isinstance(expected, dict) or not expected.items() <= _checksums(copy).items():
                raise self.damaged(step, "a file is missing or fails its checksum")
            try:
                with plain_path(copy) as folder:
                    return read_arrays(folder / "arrays")
            except (OSError, ValueError, LookupError) as error:
                raise self.damaged(step, brief(error)) from None

    def load(self, step: int, like: Any) -> Any:
        """A checkpoint as NumPy arrays in the structure of `like`, whose shapes must match."""
        arrays, wanted = self.arrays(step), named_leaves(like)
        if shapes_of(arrays) != shapes_of(wanted):
            raise self.damaged(step, "its arrays do not fit the model in run.json")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def keep_only(self, steps: Collection[int]) -> None:
        names = {name.removesuffix(_PARTIAL) for name in filled_names(self.folder)}
        kept = set(steps) & set(self.steps())
        for step in sorted({int(name) for name in names if name.isdecimal()} - kept):
            with self._marked_partial(step):
                pass

    def damaged(self, step: int, cause: str) -> EcgjaxError:
        return EcgjaxError(f"{self.folder / str(step)}: damaged checkpoint ({cause}); {RESTORE}")


def named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def shapes_of(tree: Any) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in named_leaves(tree).items()}


def _check_disk_space(folder: Path, size: int) -> None:
    """Find a full disk or quota before Orbax does: its threads then print tracebacks."""
    if not hasattr(os, "posix_fallocate"):
        return
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            os.posix_fallocate(probe.fileno(), 0, size + _SPARE_BYTES)
        except OSError as error:
            if error.errno in _DISK_FULL:  # some file systems just cannot reserve
                raise


def _as_os_error(error: Exception) -> OSError:
    """The error as an OSError, with the cause extracted from TensorStore's long message."""
    if isinstance(error, OSError):
        return error
    causes = (cause for cause in map(os.strerror, _DISK_FULL) if cause in str(error))
    return OSError(next(causes, brief(error)))


def _checksums(folder: Path) -> dict[str, str]:
    files = files_below(folder / "arrays")
    return {f"arrays/{name}": file_sha256(path) for name, path in files.items()}
