"""The one path from a Record to a network's input, shared by training and prediction."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float32

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Preprocess
from ecgjax.io._record import Record
from ecgjax.signal._filters import band_pass, fill_gaps, resample
from ecgjax.signal._slices import cut, slice_starts

_RATES_HZ = (10, 100_000)
_LARGEST_MV = 1e9  # well above any mistake of units, well below float32 overflow when squared


def select_leads(record: Record, leads: Sequence[str]) -> Float32[np.ndarray, "time lead"]:
    have = list(record.leads)
    if missing := [lead for lead in leads if lead not in have]:
        subject = f"leads {', '.join(missing)} are" if missing[1:] else f"lead {missing[0]} is"
        raise EcgjaxError(
            f"{subject} missing (it has {', '.join(have)}); train with preprocess.leads set to "
            "those you have, or name unnamed ones with --leads"
        )
    if doubled := [lead for lead in leads if have.count(lead) > 1]:
        raise EcgjaxError(f"two signals are named {doubled[0]}; correct the header")
    return record.signal[:, [have.index(lead) for lead in leads]]


def condition(record: Record, settings: Preprocess) -> Float32[np.ndarray, "time lead"]:
    """The wanted leads without gaps, at the wanted rate and band, still in mV."""
    signal = fill_gaps(select_leads(record, settings.leads))
    if not _RATES_HZ[0] <= record.fs <= _RATES_HZ[1]:
        raise EcgjaxError(f"{record.fs:g} Hz is not the rate of an ECG; correct it")
    if np.abs(signal).max() > _LARGEST_MV:
        raise EcgjaxError(f"it reaches {np.abs(signal).max():.2g} mV; correct the gain or units")
    if not np.ptp(signal, axis=0).any():
        raise EcgjaxError("every lead is flat or missing; replace or remove the record")
    signal = band_pass(resample(signal, record.fs, settings.fs), settings.fs, settings.band_hz)
    return np.ascontiguousarray(signal, np.float32)


def encode_meta(age: float | None, sex: str | None) -> Float32[np.ndarray, "2"]:
    """(age - 60) / 20, and +1 for male or -1 for female. Unknown is 0 in both."""
    sign = {"male": 1, "female": -1, None: 0}[sex]
    return np.array([0 if age is None else (age - 60) / 20, sign], np.float32)


class Slicer:
    """Normalised slices of one conditioned record. The scale is the whole record's."""

    def __init__(self, signal: Float32[np.ndarray, "time lead"], settings: Preprocess) -> None:
        self.starts = slice_starts(len(signal), settings.slice_length, settings.slicing)
        self._signal, self._length = signal, settings.slice_length
        self._centre, spread = 0.0, 1.0
        if settings.normalize == "minmax":
            low, high = float(signal.min()), float(signal.max())
            self._centre, spread = (low + high) / 2, (high - low) / 6
        elif settings.normalize == "zscore":
            self._centre, spread = float(signal.mean()), float(signal.std())
        self._spread = max(spread, 1e-6)

    def at(
        self, start: int, augment: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> Float32[np.ndarray, "length lead"]:
        """One slice. `augment` sees it in mV; padding is added last, so it stays zero."""
        piece, padding = cut(self._signal, start, self._length)
        piece = ((augment(piece) if augment else piece) - self._centre) / self._spread
        return np.pad(piece, (padding, (0, 0))) if any(padding) else piece
