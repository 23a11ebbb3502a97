"""WFDB annotation files."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, brief

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")  # those that mark a QRS complex


@dataclass(frozen=True)
class Annotations:
    """Of every kind, in the file's order."""

    samples: np.ndarray
    symbols: np.ndarray
    fs: float | None  # the rate that `samples` count in, if the file has its own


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
    return Annotations(found.sample.astype(np.int64), np.array(found.symbol, str), found.fs)
