"""Folders of simulated patients, as WFDB files."""

from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._leads import STANDARD_LEADS
from ecgjax._progress import progress
from ecgjax.io._record import SIMULATOR, Record
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.runtime._cache import cache_folder
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import remove
from ecgjax.simulate._heart import make_heart, make_rhythm, make_signal

_COMPLETE = ".complete"
_VERSION = 1  # raise this when a seed gives other records than before
_FS = 500
_COUNTS_PER_MV = 1000
_DURATIONS_S = (10, 10, 10, 12, 15)
_SECOND_RECORD = 0.15  # the share of patients who come back


def simulate(folder: Path, patients: int, seed: int = 0) -> int:
    """Write patients of the nine CPSC2018 classes in turn, and return the number of records."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EcgjaxError(f"{folder}: is not an empty folder; choose a new one")
    folder.mkdir(parents=True, exist_ok=True)
    written = 0
    with progress("simulating", patients) as advance:
        for index in range(patients):
            rng = np.random.default_rng([seed, index])
            diagnosis = CPSC_CLASSES[index % len(CPSC_CLASSES)]
            heart = make_heart(diagnosis, rng)
            patient = f"sim{seed}_{index + 1:05d}"
            comments = [
                f"Age: {rng.integers(20, 90)}",
                f"Sex: {rng.choice(['Male', 'Female'])}",
                f"Dx: {diagnosis}",
                f"Patient: {patient}",
                f"Source: {SIMULATOR}",
            ]
            for visit in "ab"[: 1 + (rng.random() < _SECOND_RECORD)]:
                duration_s = float(rng.choice(_DURATIONS_S))
                beats = make_rhythm(heart, duration_s, rng)
                signal = make_signal(heart, beats, duration_s, _FS, rng)
                _write(folder, patient + visit, signal, comments)
                written += 1
            advance(1, "")
    return written


def simulated_record(diagnosis: str) -> Record:
    """One fixed record per diagnosis. Its patient is in no folder that `simulate` writes."""
    rng, duration_s = np.random.default_rng([0, 0, 1]), 10
    heart = make_heart(diagnosis, rng)
    signal = make_signal(heart, make_rhythm(heart, duration_s, rng), duration_s, _FS, rng)
    return Record(signal, _FS, STANDARD_LEADS, labels=[diagnosis], simulated=True)


def simulation_folder(patients: int) -> Path:
    return cache_folder() / "simulated" / f"v{_VERSION}-{patients}"


def cached_simulation(patients: int) -> Path:
    """A folder of that many patients, simulated on first use."""
    folder = simulation_folder(patients)
    if not (folder / _COMPLETE).exists():
        with locked(folder.parent, topic=folder.name):
            if not (folder / _COMPLETE).exists():
                remove(folder)
                simulate(folder, patients)
                (folder / _COMPLETE).touch()
    return folder


def _write(folder: Path, name: str, signal: np.ndarray, comments: list[str]) -> None:
    """Write WFDB format 16. `wfdb.wrsamp` would take several times as long as the simulation."""
    counts = np.round(signal * _COUNTS_PER_MV).astype("<i2")
    checksums = counts.sum(axis=0, dtype=np.int16)
    lines = [f"{name} {len(STANDARD_LEADS)} {_FS} {len(counts)}"]
    lines += [
        f"{name}.dat 16 {_COUNTS_PER_MV}/mV 16 0 {first} {checksum} 0 {lead}"
        for lead, first, checksum in zip(STANDARD_LEADS, counts[0], checksums, strict=True)
    ]
    lines += [f"# {comment}" for comment in comments]
    (folder / f"{name}.dat").write_bytes(counts.tobytes())
    (folder / f"{name}.hea").write_text("\n".join(lines) + "\n")
