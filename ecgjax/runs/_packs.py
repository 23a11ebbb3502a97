"""The `.ecgjax` file: a run or an ensemble in one safetensors file, for sharing.

- `N/params.…` and `N/batch_stats.…` are the best weights of member N, counted from 1.
- `N/code` is a custom model's source or pickle, which runs only if it is trusted.
- `description` is JSON, as bytes. It has the `format_version`, and for each of the `members` its
  `run` (as in `run.json`), its best checkpoint's `step` and `info`, and its `split`.
- `sha256` is the checksum of all the above.

The split has only each record's signal fingerprint, for the leakage warning, and for a split by
beat the beats' positions. A fingerprint is a hash, so it can show that an ECG which you already
have was used, and nothing else. No patient's id, record name, label or path is kept.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePath
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import replacing
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import CODE_KEYS
from ecgjax.config._training_keys import is_user_code
from ecgjax.config._validation import Section, dotted, validate
from ecgjax.runs._checkpoints import RESTORE, Checkpoints, Info
from ecgjax.runs._run import Manifest, Run, checked_manifest, versioned
from ecgjax.runs._shipped import PACK_SUFFIX
from ecgjax.runs._user_code import model_of_run
from ecgjax.runs._weight_files import Arrays, as_safetensors, read_weight_file
from ecgjax.tasks._parts import Member, Parts

FORMAT_VERSION = 1
_PATH_KEYS = (*CODE_KEYS, "data.card", "data.reference", "train.init_from")


class _Packed(Section):
    run: dict[str, Any]
    step: int
    info: Info
    split: dict[str, list[dict[str, Any]]]


class _Description(Section):
    format_version: int = FORMAT_VERSION
    members: Annotated[list[_Packed], Field(min_length=1)]


class _InMemory(Checkpoints):
    def __init__(self, folder: Path, by_step: dict[int, tuple[Arrays, Info]]) -> None:
        super().__init__(folder)
        self._by_step = by_step

    def steps(self) -> list[int]:
        return list(self._by_step)

    def arrays(self, step: int) -> Arrays:
        return dict(self._by_step[step][0])

    def info(self, step: int) -> Info:
        return self._by_step[step][1]

    def damaged(self, step: int, cause: str) -> EcgjaxError:
        return EcgjaxError(f"{self.folder}: damaged run ({cause}); {RESTORE}")


@dataclass(frozen=True, kw_only=True)
class PackedRun(Run):
    """Its `folder` is the file, followed in an ensemble by the member's name."""

    packed: _Packed = field(repr=False, compare=False)
    arrays: Arrays = field(repr=False, compare=False)
    code: bytes = field(repr=False)

    @property
    def best(self) -> Checkpoints:
        return _InMemory(self.folder, {self.packed.step: (self.arrays, self.packed.info)})

    @property
    def latest(self) -> Checkpoints:
        return _InMemory(self.folder, {})

    @cached_property
    def parts(self) -> Parts:
        split = {
            part: [{"id": x.get("fingerprint"), "patient": None} | x for x in members]
            for part, members in self.packed.split.items()
        }
        return validate(Parts, split, f"{self.folder}: damaged run")

    def is_same(self, other: Run) -> bool:
        return os.path.realpath(self.folder) == os.path.realpath(other.folder)

    def stored_model(self) -> bytes:
        return self.code


def write_pack(runs: Sequence[Run], out: Path) -> None:
    if out.suffix != PACK_SUFFIX or out.is_dir():
        raise EcgjaxError(f"{out}: cannot write that; give --out a file that ends in {PACK_SUFFIX}")
    arrays: Arrays = {}
    members = []
    for number, run in enumerate(runs, 1):
        if run.unfinished():
            raise EcgjaxError(f"{run.name}: has not finished training; resume it first")
        stored = run.best.arrays(step := run.best_step())
        stored |= {"code": _as_array(code)} if (code := run.stored_model()) else {}
        arrays |= {f"{number}/{name}": array for name, array in stored.items()}
        info = {key: value for key, value in run.best.info(step).items() if key != "sha256"}
        split = {part: list(map(_anonymous, records)) for part, records in run.parts}
        manifest = _without_names(run.manifest).model_dump(mode="json")
        members.append(_Packed(run=manifest, step=step, info=info, split=split))
    arrays["description"] = _as_array(_Description(members=members).model_dump_json().encode())
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as file:
        file.write(as_safetensors(arrays | {"sha256": _as_array(_checksum(arrays))}))


def open_pack(path: Path) -> list[Run]:
    arrays = read_weight_file(path)
    try:
        if arrays.pop("sha256").tobytes() != _checksum(arrays):
            raise ValueError("it fails its checksum")
        values = versioned(json.loads(arrays["description"].tobytes()), path, FORMAT_VERSION)
    except (KeyError, ValueError, RecursionError) as error:
        cause = "it lacks a description" if isinstance(error, KeyError) else brief(error)
        raise EcgjaxError(f"{path}: damaged run ({cause}); {RESTORE}") from None
    members = validate(_Description, values, f"{path}: damaged run").members
    runs: list[Run] = []
    for number, packed in enumerate(members, 1):
        prefix, folder = f"{number}/", path / f"member{number}" if members[1:] else path
        weights = {x.removeprefix(prefix): arrays[x] for x in arrays if x.startswith(prefix)}
        code, manifest = bytes(weights.pop("code", b"")), checked_manifest(packed.run, path)
        name = manifest.config.model.name
        source = model_of_run(name, folder, code) if is_user_code(name) else None
        runs.append(PackedRun(folder, manifest, source, packed=packed, arrays=weights, code=code))
    return runs


def _anonymous(member: Member) -> dict[str, Any]:
    return member.model_dump(include={"fingerprint", "annotations", "beats"}, exclude_defaults=True)


def _without_names(manifest: Manifest) -> Manifest:
    keys = dotted(manifest.config.model_dump())
    files = {key: PurePath(keys[key]).name for key in _PATH_KEYS if keys.get(key)}
    model = manifest.config.model.model_copy(update={"name": files.pop("model.name")})
    config = with_keys(manifest.config, files | {"data.reference": None}, "the run's recipe")
    changes = {
        "config": config.model_copy(update={"model": model}),
        "card": manifest.card.model_copy(update={"parts": {}, "caveat": ""}),
        "split_sha256": "",
    }
    return manifest.model_copy(update=changes | dict.fromkeys(("data", "left_out", "notes"), ()))


def _checksum(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.digest()


def _as_array(content: bytes) -> np.ndarray:
    return np.frombuffer(content, np.uint8)
