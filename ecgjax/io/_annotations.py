"""Reading and writing WFDB annotation files."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import replacing

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")  # those that mark a QRS complex


@dataclass(frozen=True)
class Annotations:
    """All annotations of one file, beat and non-beat, in file order."""

    samples: np.ndarray
    symbols: np.ndarray
    fs: float | None  # the sampling rate of `samples`, if the file states one
    subtypes: np.ndarray
    notes: Sequence[str]


def read_annotations(header: Path, suffix: str) -> Annotations:
    import wfdb  # slow to import

    choices = [header.with_suffix(f".{text}") for text in (suffix, suffix.upper())]
    path = next((choice for choice in choices if choice.is_file()), None)
    if not path:
        raise EcgjaxError(f"{choices[0]}: no such annotation file; put it beside the record")
    try:
        data = path.read_bytes()
        if len(data) % 2 or data[-2:] != b"\0\0":  # wfdb would accept a truncated file
            raise ValueError("it lacks the end mark")
        with tempfile.TemporaryDirectory() as scratch:  # wfdb treats paths as glob patterns
            Path(scratch, "record.atr").write_bytes(data)
            annotation = wfdb.rdann(f"{scratch}/record", "atr")
    except Exception as error:  # wfdb raises many kinds
        raise EcgjaxError(
            f"{path}: is cut short, or no WFDB annotation file ({brief(error)}); copy it again"
        ) from None
    notes = [note.rstrip("\0") for note in annotation.aux_note]
    samples, symbols = annotation.sample.astype(np.int64), np.array(annotation.symbol, str)
    return Annotations(samples, symbols, annotation.fs, annotation.subtype, notes)


class Mark(NamedTuple):
    sample: int
    symbol: str
    note: str = ""
    subtype: int = 0


def write_annotations(path: Path, marks: Sequence[Mark], fs: float) -> None:
    """Write time-ordered `marks`. The file stores `fs`, so it can be read without a header."""
    import wfdb

    # wfdb refuses an empty list, and record names with anything but letters and digits.
    samples, symbols, notes, subtypes = zip(*marks or [Mark(1, '"', "no beats")], strict=True)
    with tempfile.TemporaryDirectory() as scratch, replacing(path) as file:
        wfdb.wrann(
            "record",
            "atr",
            np.array(samples),
            list(symbols),
            np.array(subtypes),
            aux_note=[note.encode("ascii", "backslashreplace").decode()[:255] for note in notes],
            fs=fs,
            write_dir=scratch,
        )
        file.write(Path(scratch, "record.atr").read_bytes())
