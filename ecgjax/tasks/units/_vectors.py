"""Feature vectors that a script has computed. The section `[features]` describes their files."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax.config._schema import Config
from ecgjax.data._classes import LabelMap, Truth
from ecgjax.data._dataset import Dataset, Scanned
from ecgjax.data._index import Entry
from ecgjax.data._parts import by_patient, require_usable
from ecgjax.data.pipeline._examples import Batch, Draw, Examples
from ecgjax.io._folders import list_records
from ecgjax.tasks._parts import Parts
from ecgjax.tasks.units._unit import Division, Encode, HeldOut, Unit, member


@dataclass(frozen=True)
class Vectors(Unit):
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, 1

    def slices(self, signal: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, signal

    def scan(self, folders: Sequence[Path]) -> Scanned:
        if not folders:
            raise EcgjaxError("no --data: this recipe needs a folder of features; give --data PATH")
        entries, source = [], {}
        for name, path in list_records(folders).records.items():
            source[name] = arrays = self._read(path)
            digest = hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays.values()))).hexdigest()
            entries.append(Entry(name, 0, None, None, tuple(arrays), None, digest[:20], False, ()))
        return Scanned(entries, [], source)

    def _read(self, path: Path) -> dict[str, np.ndarray]:
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                arrays = {label: file[label].astype(np.float32) for label in file}
            if all(x.shape[1:] == (self.count,) and np.isfinite(x).all() for x in arrays.values()):
                return {label: x[..., None] for label, x in arrays.items() if len(x)}
            cause = f"an array is not rows of {self.count} finite numbers"
        except Exception as error:  # whatever a damaged file makes NumPy raise
            cause = brief(error)
        raise EcgjaxError(f"{path}: {cause}; [features] takes .npz files with an array per label")

    def divide(self, dataset: Dataset, config: Config) -> Division:
        require_usable(usable := dataset.usable(), dataset.left_out())
        ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(usable, 0))
        to_classes = LabelMap(dataset.card)

        def rows(part: str) -> tuple[np.ndarray, Truth]:
            files: list[Any] = [dataset.source[name] for name in ids[part]]
            pairs = [(to_classes([label]), x) for file in files for label, x in file.items()]
            if not (classes := [each for each, x in pairs if each for _ in x]):
                raise EcgjaxError(f"no {part} array is named after a class; check the labels")
            return np.concatenate([x for each, x in pairs if each]), Truth(classes)

        (train, labels), (held, truth) = rows("train"), rows("validation")
        return Division(
            Parts(**{part: tuple(member(dataset, name) for name in ids[part]) for part in ids}),
            [*crossing, *dataset.left_out()],
            notes + dataset.warnings,
            lambda encode, *_: _Rows(train, encode(labels)),
            lambda: HeldOut(len(held), lambda row: (held[row], np.zeros(2, np.float32)), truth),
        )

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        return _Rows(np.zeros((1, *self.shape), np.float32), encode(Truth([(0,)])))

    def export_steps(self) -> Iterator[str]:
        yield f"Instead of all that, give the {self.count} features as the signal, and a meta of 0."


class _Rows:
    def __init__(self, vectors: np.ndarray, labels: Batch) -> None:
        self.pools = [np.arange(len(vectors))]
        self._columns = {"signal": vectors, "meta": np.zeros((len(vectors), 2), "f"), **labels}

    def batch(self, draws: Sequence[Draw]) -> Batch:
        return {key: x[[item for item, _ in draws]] for key, x in self._columns.items()}
