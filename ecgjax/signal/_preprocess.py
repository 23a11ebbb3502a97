"""The one path from a Record to a network's input, shared by training and prediction."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float32, Int

from ecgjax._errors import EcgjaxError
from ecgjax._leads import numbered_repeats
from ecgjax.config._data_keys import Preprocess
from ecgjax.io._record import Record
from ecgjax.signal._filters import band_pass, fill_gaps, resample
from ecgjax.signal._limbs import arrange, lacking, substitutes
from ecgjax.signal._repair import Repaired, repair
from ecgjax.signal._slices import block_hop, cut, slice_starts

_FLAT_MV = 1e-3
_MAX_MV = 1e9  # well above any mistake of units, well below float32 overflow when squared


def taken_leads(have: Sequence[str], settings: Preprocess) -> Sequence[str]:
    """The leads to read from a record: the recipe's, or their substitutes."""
    if settings.missing_leads == "substitute":
        return substitutes(have, settings.leads)
    return settings.leads


def select_leads(
    signal: Float32[np.ndarray, "time have"], leads: Sequence[str], settings: Preprocess
) -> Float32[np.ndarray, "time lead"]:
    """The recipe's leads. A limb lead that the record lacks is derived from two others."""
    have = numbered_repeats(leads) if settings.missing_leads == "substitute" else list(leads)
    if doubled := [lead for lead in settings.leads if have.count(lead) > 1]:
        raise EcgjaxError(f"two signals are named {doubled[0]}; correct the header")
    wanted = taken_leads(have, settings)
    missing = lacking(have, wanted)
    if missing and (settings.missing_leads == "refuse" or len(missing) == len(settings.leads)):
        subject = f"leads {', '.join(missing)} are" if missing[1:] else f"lead {missing[0]} is"
        raise EcgjaxError(
            f"{subject} missing (it has {', '.join(have)}); train with preprocess.leads set to "
            "those you have or with preprocess.missing_leads=zero, or name unnamed ones with "
            "--leads"
        )
    return arrange(signal, have, wanted)


def lead_warnings(record: Record, settings: Preprocess) -> list[str]:
    missing = lacking(record.leads, taken_leads(record.leads, settings))
    return [f"missing leads count as flat ({', '.join(missing)})"] if missing else []


def condition(record: Record, settings: Preprocess) -> Float32[np.ndarray, "time lead"]:
    """Select leads, fill gaps, resample and band-pass a record. The result is still in mV."""
    signal = fill_gaps(select_leads(record.signal, record.leads, settings))
    if np.abs(signal).max() > _MAX_MV:
        raise EcgjaxError(f"it reaches {np.abs(signal).max():.2g} mV; correct the gain or units")
    if (signal[1:] == signal[:-1]).all():
        raise EcgjaxError("every lead is flat or missing; replace or remove the record")
    signal = band_pass(resample(signal, record.fs, settings.fs), settings.fs, settings.band_hz)
    return np.ascontiguousarray(signal, np.float32)


def condition_whole(
    record: Record, settings: Preprocess, repaired: Repaired | None = None
) -> Float32[np.ndarray, "time lead"]:
    """As `condition`, for a model of whole records, which sees them `repaired`."""
    if settings.repair:
        record, _ = (repaired or repair(record)).for_model()
    return condition(record, settings)


def live_leads(signal: Float32[np.ndarray, "time lead"], settings: Preprocess) -> list[str]:
    """The leads of a conditioned signal that the network sees: neither flat nor erased."""
    swings = np.ptp(np.ascontiguousarray(signal.T), axis=1)
    pairs = zip(settings.leads, swings > _FLAT_MV, strict=True)
    return [lead for lead, is_live in pairs if is_live and lead not in settings.erase]


def encode_meta(age: float | None, sex: str | None) -> Float32[np.ndarray, "2"]:
    """(age - 60) / 20, and +1 for male or -1 for female. Unknown is 0 in both."""
    sign = {"male": 1, "female": -1, None: 0}[sex]
    return np.array([0 if age is None else (age - 60) / 20, sign], np.float32)


def input_shape(settings: Preprocess) -> tuple[int, ...]:
    """The shape of one example: (time, lead), or (time, lead, slice) for block slicing."""
    plane = settings.slice_length, len(settings.leads)
    return (*plane, settings.block_slices) if settings.slicing == "block" else plane


def example_starts(samples: int, settings: Preprocess) -> list[int]:
    """The start of each example. `skip` is ignored for a record that is no longer than it."""
    skip = settings.skip if samples > settings.skip else 0
    starts = slice_starts(samples - skip, settings.slice_length, settings.slicing)
    return [skip + start for start in starts]


class Slicer:
    """Normalised examples of one conditioned record. The scale is the whole record's.

    Where leads may be erased or missing, flat ones stay flat and do not affect the scale.
    """

    def __init__(self, signal: Float32[np.ndarray, "time lead"], settings: Preprocess) -> None:
        self.starts = example_starts(len(signal), settings)
        self._live = None
        if settings.erase or settings.missing_leads == "zero":
            alive = signal.any(axis=0) & np.array(
                [lead not in settings.erase for lead in settings.leads]
            )
            self._live = None if alive.all() else alive
        self._signal, self._settings = signal, settings
        live = signal if self._live is None or not self._live.any() else signal[:, self._live]
        self._centre, spread = 0.0, 1.0
        if settings.normalize == "minmax":
            low, high = float(live.min()), float(live.max())
            self._centre, spread = (low + high) / 2, (high - low) / 6
        elif settings.normalize == "zscore":
            self._centre, spread = float(live.mean()), float(live.std())
        self._spread = max(spread, 1e-6)

    def at(
        self,
        start: int,
        augment: Callable[[np.ndarray], np.ndarray] | None = None,
        out: np.ndarray | None = None,
    ) -> Float32[np.ndarray, "length lead *slice"]:
        """One example. `augment` sees it in mV; padding is added last, so it stays zero."""
        length, slices = self._settings.slice_length, self._settings.block_slices
        leads = self._signal.shape[1]
        if self._settings.slicing != "block":
            out = np.empty((length, leads), np.float32) if out is None else out
            return self._fill(out, start, augment)
        hop = block_hop(len(self._signal) - start, length, slices)
        span = np.empty((length + hop * (slices - 1), leads), np.float32)
        self._fill(span, start, augment)
        return np.stack([span[index * hop :][:length] for index in range(slices)], axis=2, out=out)

    def in_millivolts(self, start: int, out: np.ndarray) -> dict[str, np.ndarray]:
        """Fill `out` with the padded slice in mV. Returns what a device needs to normalise it."""
        piece, before = cut(self._signal, start, len(out))
        end, live = before + len(piece), self._live
        out[:before], out[before:end], out[end:] = 0, piece, 0
        return {
            "inside": np.array([before, end], np.int32),
            "live": np.ones(out.shape[1], bool) if live is None else live,
            "scale": self.scale,
        }

    @property
    def scale(self) -> Float32[np.ndarray, "2"]:
        """The centre that is subtracted from the record, and the spread that it is divided by."""
        return np.array([self._centre, self._spread], np.float32)

    def places(self, start: int) -> Int[np.ndarray, "length *slice"]:
        """The record's sample index at each time of an example. Padding lies beyond its end."""
        length, slices = self._settings.slice_length, self._settings.block_slices
        times = start + np.arange(length)
        if self._settings.slicing != "block":
            return times
        hop = block_hop(len(self._signal) - start, length, slices)
        return times[:, None] + hop * np.arange(slices)

    def _fill(
        self, span: np.ndarray, start: int, augment: Callable[[np.ndarray], np.ndarray] | None
    ) -> Float32[np.ndarray, "length lead"]:
        piece, before = cut(self._signal, start, len(span))
        if augment:  # which may mix the leads, and must not see the erased ones
            piece = augment(piece if self._live is None else piece * self._live)
        piece = piece if self._live is None else piece * self._live
        inside = span[before : before + len(piece)]
        span[:before], inside[:], span[before + len(piece) :] = 0, piece, 0
        if self._settings.normalize == "center":  # einsum is several times as fast as `mean`
            inside -= np.einsum("tl->l", inside) / len(inside)
        elif self._settings.normalize != "none":
            inside -= self._centre
            inside /= self._spread
        return span
