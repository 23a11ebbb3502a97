"""Writing a signal chunk by chunk as CSV or WFDB. Each file is written atomically."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import csv_line, replacing, write_text
from ecgjax.io._record import SIMULATOR, Record

_GAIN = 1000  # counts per mV
_MISSING = -(2**15)


def signal_files(out: Path) -> list[Path]:
    """The files that `write_signal` would write for `out`."""
    suffix = out.suffix.lower()
    if out.is_dir():
        raise EcgjaxError(f"{out}: is a folder; give --out a file, such as {out / 'clean.csv'}")
    if suffix == ".csv":
        return [out]
    if suffix not in ("", ".hea", ".dat"):
        raise EcgjaxError(f"{out}: we write .csv, or .hea and .dat for WFDB; use one of those")
    if not re.fullmatch(r"[\w-]+", out.stem, re.ASCII):
        raise EcgjaxError(f"{out}: a WFDB name has only letters, digits, - and _; choose another")
    return [out.with_suffix(".hea"), out.with_suffix(".dat")]


def write_signal(out: Path, like: Record, chunks: Iterable[np.ndarray], comment: str) -> None:
    """Write (time, lead) `chunks` in mV, with the sampling rate, leads and patient of `like`."""
    files = signal_files(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    if len(files) == 1:
        _write_csv(out, like, chunks)
    else:
        _write_wfdb(files, like, chunks, comment)


def _write_csv(out: Path, like: Record, chunks: Iterable[np.ndarray]) -> None:
    head, done = csv_line(["time_s", *like.leads]), 0
    row = "%.6f" + ",%.4f" * len(like.leads) + "\n"
    with replacing(out) as file:
        file.write(head.encode(errors="backslashreplace"))
        for chunk in chunks:
            table = np.column_stack([(done + np.arange(len(chunk))) / like.fs, chunk])
            file.write(
                (row * len(chunk) % tuple(table.ravel().tolist())).replace("nan", "").encode()
            )
            done += len(chunk)


def _write_wfdb(
    files: Sequence[Path], like: Record, chunks: Iterable[np.ndarray], comment: str
) -> None:
    header, data = files
    length, first, sums = 0, np.zeros(len(like.leads), int), np.zeros(len(like.leads), int)
    with replacing(data) as file:
        for chunk in (chunk for chunk in chunks if len(chunk)):
            counts = np.rint(chunk * _GAIN)
            if (np.abs(counts) >= -_MISSING).any():
                raise EcgjaxError(
                    f"{data}: the signal reaches {np.nanmax(np.abs(chunk)):.0f} mV, more than 16 "
                    "bits hold; check --units, or write a .csv"
                )
            counts = np.where(np.isnan(counts), _MISSING, counts).astype("<i2")
            first = first if length else counts[0]
            length, sums = length + len(counts), sums + counts.sum(axis=0)
            file.write(counts.tobytes())
    lines = [f"{header.stem} {len(like.leads)} {like.fs:.12g} {length}"]
    lines += [
        f"{data.name} 16 {_GAIN}(0)/mV 16 0 {value} {checksum} 0 {lead}"
        for lead, value, checksum in zip(like.leads, first, sums.astype(np.int16), strict=True)
    ]
    facts = {
        "Age": None if like.age is None else f"{like.age:g}",
        "Sex": like.sex,
        "Dx": ",".join(like.labels),
        "Patient": like.patient,
        "Source": SIMULATOR if like.simulated else None,
    }
    lines += [f"# {key}: {value}" for key, value in facts.items() if value]
    write_text(header, "\n".join([*lines, f"# {comment}", ""]))
