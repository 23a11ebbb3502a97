"""WFDB annotation files."""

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
    """Of every kind, in the file's order."""

    samples: np.ndarray
    symbols: np.ndarray
    fs: float | None  # the rate that `samples` count in, if the file has its own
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
        if len(data) % 2 or data[-2:] != b"\0\0":  # wfdb would return the part that is there
            raise ValueError("it lacks the end mark")
        with tempfile.TemporaryDirectory() as scratch:  # wfdb takes paths for patterns
            Path(scratch, "record.atr").write_bytes(data)
            found = wfdb.rdann(f"{scratch}/record", "atr")
    except Exception as error:  # wfdb raises many kinds
        raise EcgjaxError(
            f"{path}: is cut short, or no WFDB annotation file ({brief(error)}); copy it again"
        ) from None
    notes = [note.rstrip("\0") for note in found.aux_note]
    samples, symbols = found.sample.astype(np.int64), np.array(found.symbol, str)
    return Annotations(samples, symbols, found.fs, found.subtype, notes)


class Mark(NamedTuple):
    sample: int
    symbol: str
    note: str = ""
    subtype: int = 0


def write_annotations(path: Path, marks: Sequence[Mark], fs: float) -> None:
    """`marks` are in order of time. The file states its rate, so it opens without a header."""
    import wfdb

    # wfdb refuses to write no annotations, and names beyond letters and digits.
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
