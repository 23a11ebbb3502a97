"""Annotated records, and beat-by-beat scores against their annotations."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from wfdb.processing import compare_annotations

from ecgjax import Record, read_record
from ecgjax.config._recipes import load_card
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations

CARD = load_card("mitdb")
SPLITS = {"DS1": CARD.parts["train"] + CARD.parts["validation"], "DS2": CARD.parts["test"]}
_CLASSES = {symbol: name for name, more in CARD.classes.items() for symbol in (name, *more)}
_WINDOW_S = 0.15


def annotated(folder: Path, split: str) -> Iterator[tuple[Record, np.ndarray, np.ndarray]]:
    """Each record with its beats' samples and AAMI classes. `split` is DS1, DS2 or all."""
    names = SPLITS.get(split) or [path.stem for path in folder.glob("*.atr")]
    for header in (folder / f"{name}.hea" for name in sorted(names)):
        found = read_annotations(header, "atr")
        beats = np.isin(found.symbols, list(BEAT_SYMBOLS))
        classes = np.array([_CLASSES.get(symbol, "Q") for symbol in found.symbols[beats]])
        yield read_record(header), found.samples[beats], classes


def matches(reference: np.ndarray, found: np.ndarray, fs: float) -> np.ndarray:
    """For each reference beat the found one within 150 ms, each used once; or -1."""
    if not len(found):
        return np.full(len(reference), -1)
    return compare_annotations(reference, found, round(_WINDOW_S * fs)).matching_sample_nums
