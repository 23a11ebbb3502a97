"""Separates the noise records from the ECG records, for tasks on beats or windows."""

from collections.abc import Sequence
from pathlib import Path

from ecgjax.config._schema import Config
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import listed
from ecgjax.io._skipped import Skipped
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._noise import Noise, find_noise
from ecgjax.tasks._parts import Member


def separate_noise(
    dataset: Dataset, config: Config, names: Sequence[str]
) -> tuple[dict[str, Path], list[str], list[Skipped]]:
    """The noise files, the ids of the usable ECG records, and the records that are left out."""
    files = find_noise(names, dataset.files)
    barred = {*dataset.ineligible, *(n for n, f in dataset.files.items() if f in files.values())}
    kept, unlisted = listed(dataset, config, [n for n in dataset.entries if n not in barred])
    refused = (Skipped(*item) for item in dataset.ineligible.items())
    return files, kept, [*dataset.skipped, *refused, *unlisted]


def noise_members(noise: Noise | Artefacts | None) -> tuple[Member, ...]:
    each = noise.fingerprints.items() if noise else ()
    return tuple(Member(id=n, patient=None, fingerprint=digest, classes=()) for n, digest in each)
