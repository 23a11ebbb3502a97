"""Embeddings of records: the features that enter a model's last layer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, naming
from ecgjax._files import printable, replacing
from ecgjax._progress import progress, warn
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.data._cohort import Person
from ecgjax.evaluation._ensemble import Group, group_members
from ecgjax.inference._answers import conditioned
from ecgjax.inference._covariates import with_covariates
from ecgjax.io._folders import named_files
from ecgjax.io._read import read_among
from ecgjax.runs._forward import Forward
from ecgjax.runs._run import Run
from ecgjax.tasks._covariates import covariate_warnings, person_of
from ecgjax.tasks._task import EMBEDDED
from ecgjax.tasks.units._unit import Case

_MAX_HELD_SAMPLES = 2**22  # of preprocessed records in memory at a time


def embed_members(
    groups: Sequence[Group], records: Callable[[Preprocess], Iterable[Case]], count: int
) -> np.ndarray:
    """(record, feature) embeddings, averaged over slices, with the members' concatenated."""
    by_member: dict[int, np.ndarray] = {}
    for group in groups:
        forward = Forward(group.model, group.task, embeds=True)
        features = np.stack(list(forward(group.stacked, records(group.settings), count)), axis=1)
        by_member |= dict(zip(group.members, features, strict=True))
    return np.concatenate([by_member[i] for i in sorted(by_member)], axis=1, dtype=np.float32)


def embed_files(
    runs: Sequence[Run],
    paths: Sequence[Path],
    hints: Hints,
    out: Path,
    reference: Path | None = None,
) -> tuple[tuple[int, ...], list[str]]:
    """Write the files' embeddings. Returns their shape, and an error for each skipped file."""
    if out.suffix.lower() != ".npz" or out.is_dir():
        raise EcgjaxError(f"{out}: cannot write that; give --out a file that ends in .npz")
    runs[0].require(EMBEDDED, "embed")
    groups, files = group_members(runs), named_files(paths)
    if out.exists() and any(file.exists() and out.samefile(file) for _, file in files):
        raise EcgjaxError(f"{out}: is one of the records; give --out another name")
    names, errors, blocks = [], [], []
    people: dict[str, Person] = {}
    held: list[dict[Preprocess, Case]] = []

    def flush() -> None:
        blocks.append(embed_members(groups, lambda key: (case[key] for case in held), len(held)))
        held.clear()

    samples = 0
    with progress("embedding", len(files)) as advance:
        for name, file in files:
            advance(1, "")
            try:
                read = read_among(len(files), file, hints, [g.settings for g in groups])
                record = replace(with_covariates(read, runs, reference), name=str(file))
                held.append({g.settings: conditioned(record, g.settings) for g in groups})
            except EcgjaxError as error:
                errors.append(printable(str(naming(file, error))))
                continue
            names.append(name)
            people[name] = person_of(record)
            samples += sum(signal.size for signal, _ in held[-1].values())
            if samples > _MAX_HELD_SAMPLES:
                flush()
                samples = 0
    if held:
        flush()
    if not names:
        raise EcgjaxError(errors[0])
    warn(*covariate_warnings(runs[0].task.covariates, people))
    embedding = np.concatenate(blocks)
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as stored:
        np.savez(stored, record=np.array(names), embedding=embedding)
    return embedding.shape, errors
