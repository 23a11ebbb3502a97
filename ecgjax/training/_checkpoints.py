"""Checkpoints. This is the only module that knows Orbax.

A checkpoint is a folder named by its step, holding `arrays/` and `info.json`. It is written
under another name and then renamed, so one that exists is complete.
"""

import hashlib
import json
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
from orbax.checkpoint import v1 as orbax

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import plain_path, write_json

Info = dict[str, Any]

RESTORE = "restore it from a copy, or train into a new folder"  # the remedy for any damage


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def steps(self) -> list[int]:
        """Oldest first."""
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

    def save(self, step: int, tree: Any, info: Info) -> None:
        arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(tree).items()}
        partial = self.folder / f"{step}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir(parents=True)
            with plain_path(partial) as folder:
                orbax.save(folder / "arrays", arrays)
            write_json(partial / "info.json", {**info, "sha256": _checksums(partial)})
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as ValueError
            shutil.rmtree(partial, ignore_errors=True)
            raise EcgjaxError(
                f"{self.folder}: cannot write a checkpoint ({brief(error)}); "
                "make room and run the same command again"
            ) from None
        partial.rename(self.folder / str(step))

    def info(self, step: int) -> Info:
        try:
            return dict(json.loads((self.folder / str(step) / "info.json").read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise self._damaged(step, f"info.json: {brief(error)}") from None

    def load(self, step: int, like: Any) -> Any:
        """NumPy arrays in the structure of `like`, whose shapes they must have."""
        # Checked before Orbax opens them: on a damaged file its threads print tracebacks.
        expected, found = self.info(step).get("sha256"), _checksums(self.folder / str(step))
        if not isinstance(expected, dict) or not expected.items() <= found.items():
            raise self._damaged(step, "a file is missing or fails its checksum")
        try:
            with plain_path(self.folder / str(step)) as folder:
                arrays = orbax.load(folder / "arrays")
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise self._damaged(step, brief(error)) from None
        wanted = _named_leaves(like)
        if _shapes(arrays) != _shapes(wanted):
            raise self._damaged(step, "its arrays do not fit the model in run.json")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def keep_only(self, steps: Collection[int]) -> None:
        for step in set(self.steps()) - set(steps):
            doomed = self.folder / f"{step}.partial"
            shutil.rmtree(doomed, ignore_errors=True)
            (self.folder / str(step)).rename(doomed)
        for leftover in self.folder.glob("*.partial"):
            shutil.rmtree(leftover, ignore_errors=True)

    def _damaged(self, step: int, cause: str) -> EcgjaxError:
        return EcgjaxError(f"{self.folder / str(step)}: damaged checkpoint ({cause}); {RESTORE}")


def _named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _shapes(arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in arrays.items()}


def _checksums(folder: Path) -> dict[str, str]:
    checksums = {}
    for path in sorted(filter(Path.is_file, (folder / "arrays").rglob("*"))):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        checksums[path.relative_to(folder).as_posix()] = digest.hexdigest()
    return checksums
