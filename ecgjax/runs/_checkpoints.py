"""Checkpoints.

A checkpoint is a folder named by its step, holding `arrays/` and `info.json`. It is written
under another name and then renamed, so one that exists is complete.
"""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import file_sha256, plain_path, sync_folder, write_json
from ecgjax.runs._arrays import read_arrays, write_arrays

Info = dict[str, Any]

RESTORE = "restore it from a copy, or train into a new folder"  # the remedy for any damage
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SPARE_BYTES = 2**20  # for Orbax's own files


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def steps(self) -> list[int]:
        """Oldest first."""
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

    def save(self, step: int, tree: Any, info: Info) -> None:
        """Raises OSError if the disk does not take it."""
        arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
        partial = self.folder / f"{step}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir(parents=True)
            _check_room(partial, sum(array.nbytes for array in arrays.values()))
            with plain_path(partial) as folder:
                write_arrays(folder / "arrays", arrays)
            write_json(partial / "info.json", {**info, "sha256": _checksums(partial)})
            partial.rename(self.folder / str(step))
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as ValueError
            shutil.rmtree(partial, ignore_errors=True)
            raise _as_os_error(error) from None
        sync_folder(self.folder)  # before any older checkpoint is deleted

    def amend(self, step: int, info: Info) -> None:
        write_json(self.folder / str(step) / "info.json", self.info(step) | info)

    def info(self, step: int) -> Info:
        try:
            return dict(json.loads((self.folder / str(step) / "info.json").read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise self.damaged(step, f"info.json: {brief(error)}") from None

    def arrays(self, step: int) -> dict[str, np.ndarray]:
        """By their dotted paths."""
        expected, found = self.info(step).get("sha256"), _checksums(self.folder / str(step))
        if not isinstance(expected, dict) or not expected.items() <= found.items():
            raise self.damaged(step, "a file is missing or fails its checksum")
        try:
            with plain_path(self.folder / str(step)) as folder:
                return read_arrays(folder / "arrays")
        except (OSError, ValueError, LookupError) as error:
            raise self.damaged(step, brief(error)) from None

    def load(self, step: int, like: Any) -> Any:
        """NumPy arrays in the structure of `like`, whose shapes they must have."""
        arrays, wanted = self.arrays(step), named_leaves(like)
        if shapes_of(arrays) != shapes_of(wanted):
            raise self.damaged(step, "its arrays do not fit the model in run.json")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def keep_only(self, steps: Collection[int]) -> None:
        for step in set(self.steps()) - set(steps):
            doomed = self.folder / f"{step}.partial"
            shutil.rmtree(doomed, ignore_errors=True)
            (self.folder / str(step)).rename(doomed)
        for leftover in self.folder.glob("*.partial"):
            shutil.rmtree(leftover, ignore_errors=True)

    def damaged(self, step: int, cause: str) -> EcgjaxError:
        return EcgjaxError(f"{self.folder / str(step)}: damaged checkpoint ({cause}); {RESTORE}")


def named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def shapes_of(tree: Any) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in named_leaves(tree).items()}


def _check_room(folder: Path, size: int) -> None:
    """Find a full disk or quota before Orbax does: its threads then print tracebacks."""
    if not hasattr(os, "posix_fallocate"):
        return
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            os.posix_fallocate(probe.fileno(), 0, size + _SPARE_BYTES)
        except OSError as error:
            if error.errno in _NO_ROOM:  # some file systems just cannot reserve
                raise


def _as_os_error(error: Exception) -> OSError:
    """TensorStore buries the cause in a long message."""
    if isinstance(error, OSError):
        return error
    causes = (cause for cause in map(os.strerror, _NO_ROOM) if cause in str(error))
    return OSError(next(causes, brief(error)))


def _checksums(folder: Path) -> dict[str, str]:
    files = sorted(filter(Path.is_file, (folder / "arrays").rglob("*")))
    return {path.relative_to(folder).as_posix(): file_sha256(path) for path in files}
