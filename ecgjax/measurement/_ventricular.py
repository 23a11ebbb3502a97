"""Detection of ventricular tachycardia (VT), and of ventricular fibrillation or flutter (VF).

A small U-Net labels each sample of each lead by itself, and the leads' probabilities are averaged.
Motion can look like VF, but seldom in all leads at once, and for seconds on end.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which imports `signal` and `ndimage` on first use

from ecgjax.measurement._peaks import Peaks, network_input
from ecgjax.measurement._segmenters import shipped_segmenter
from ecgjax.runs._shipped import VENTRICULAR
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass
from ecgjax.signal._gaps import stretches
from ecgjax.signal._order import moving_max

_SURE, _SURE_S = 0.9, 3.0  # an episode begins with this mean probability for this long
_SURE_OF_VF = 0.6  # or with this one of VF alone
_LIKELY, _LIKELY_S = 0.45, 3.0  # it goes on for as long as this one does
_VF_SHARE, _KIND_S = 0.08, 6.0  # of that probability; low, as VFDB's VT often looks like VF
_STRIP_S, _STRIP_SHARE, _MIN_SUSTAINED_S = 10.25, 0.4, 4.0
_MIN_LEADS_TO_HALVE, _LEADS_AT_ONCE = 4, 6
_MIN_RR_S, _MAX_RR_S = 0.22, 0.9  # in VT
_FLUTTER_S, _SLOW_S = (0.14, 0.27), (0.3, 0.6)  # cycle lengths
_REPEATS, _REPEATS_S = 0.75, 3.0  # an autocorrelation, and its window


class Ventricular(NamedTuple):
    vt: np.ndarray  # (time,) masks, which never overlap
    vf: np.ndarray


def find_ventricular(
    signal: np.ndarray, dead: np.ndarray, fs: float, window_s: float, ongoing_at: int | None = None
) -> Ventricular:
    """Find VT and VF in a (time, lead) signal in mV, bridged where it is `dead`.

    `ongoing_at` is a sample at which an episode from before the signal's start still goes on.
    """
    probs, rate = lead_probabilities(signal, fs, window_s)
    live = ~dead[from_network := np.arange(len(probs)) * len(signal) // len(probs)]
    to_network = np.arange(len(signal)) * len(probs) // len(signal)
    seed = None if ongoing_at is None else int(to_network[ongoing_at])
    found = _decide(probs, live, signal[from_network], rate, seed)
    return Ventricular(*(mask[to_network] for mask in found))


def is_ventricular(signal: np.ndarray, dead: np.ndarray, fs: float) -> bool:
    """Whether a short record shows VF or sustained VT."""
    if _is_ruled_out(signal, dead, fs):
        return False
    seconds = np.logical_or(*find_ventricular(signal, dead, fs, _STRIP_S)).sum() / fs
    return bool(seconds > min(_MIN_SUSTAINED_S, _STRIP_SHARE * len(signal) / fs))


def _is_ruled_out(signal: np.ndarray, dead: np.ndarray, fs: float) -> bool:
    """Whether half of the leads show that no episode begins, whatever the others would show."""
    if (leads := signal.shape[1]) < _MIN_LEADS_TO_HALVE or dead.any():
        return False
    probs, rate = lead_probabilities(signal[:, ::2], fs, _STRIP_S)
    at_most = (np.einsum("tlk->t", probs) + leads // 2) / leads
    return bool(scipy.ndimage.uniform_filter1d(at_most, round(_SURE_S * rate)).max() < _SURE_OF_VF)


def in_ventricular_rhythm(peaks: Peaks, found: Ventricular, signal: np.ndarray, fs: float) -> Peaks:
    """Correct the QRS detector, which takes VF for noise or for beats, and can lose a smooth VT."""
    if not (is_found := found.vt | found.vf).any():
        return peaks
    samples, waves = peaks.samples[~found.vf[peaks.samples]], band_pass(signal, fs, (1.0, 12.0))
    for start, end in stretches(found.vt):
        inside = (samples >= start) & (samples < end)
        if np.diff([start, *samples[inside], end]).max() > _MAX_RR_S * fs:
            samples = np.union1d(samples[~inside], start + _crests(waves[start:end], fs))
        elif inside.sum() > 3:
            near = (samples >= start - _SURE_S / 2 * fs) & (samples < end)  # it is seen late
            samples = np.union1d(samples, _skipped(waves, samples, near))
    return Peaks(samples, peaks.noisy & ~is_found[:, None], peaks.unreadable & ~is_found)


def _skipped(waves: np.ndarray, samples: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The beats of a VT that passed for a T wave: amid a double interval, and like the next."""
    intervals, half = np.diff(samples), int(np.median(np.diff(samples[inside]))) // 2
    ends = 1 + np.flatnonzero(inside[1:] & (np.abs(intervals - 4 * half) < half / 2))
    middles = samples[ends] - intervals[ends - 1] // 2
    ours, theirs = (cut_beats(waves, x, half, 2 * half) for x in (middles, samples[ends]))
    return middles[np.square(ours - theirs).sum((1, 2)) < np.square(theirs).sum((1, 2)) / 2]


def _repeats_slowly(signal: np.ndarray, fs: float) -> np.ndarray:
    """Where one wave repeats at under 200 a minute, as in monomorphic VT."""
    waves, window = band_pass(signal, fs, (1.0, 0.0)), round(_REPEATS_S * fs)
    power = scipy.ndimage.uniform_filter1d(np.square(waves).sum(axis=1), window) + 1e-9

    def likeness(cycles_s: tuple[float, float]) -> np.ndarray:
        lags = range(*(round(cycle_s * fs) for cycle_s in cycles_s))
        pairs = ((np.roll(waves, lag // 2, 0), np.roll(waves, -lag // 2, 0)) for lag in lags)
        products = np.array([np.einsum("tl,tl->t", *pair) for pair in pairs])
        return scipy.ndimage.uniform_filter1d(products, window).max(axis=0) / power

    is_slow = (likeness(_SLOW_S) > _REPEATS) & (likeness(_FLUTTER_S) < _REPEATS / 2)
    return scipy.ndimage.median_filter(is_slow, window)


def _crests(waves: np.ndarray, fs: float) -> np.ndarray:
    """The peaks of the largest lead, on the side where they are sharper."""
    lead = waves[:, waves.std(axis=0).argmax()]
    lead = lead if np.sum((lead - lead.mean()) ** 3) > 0 else -lead
    return scipy.signal.find_peaks(lead, distance=_MIN_RR_S * fs, prominence=1.2 * lead.std())[0]


def lead_probabilities(signal: np.ndarray, fs: float, window_s: float) -> tuple[np.ndarray, float]:
    """The probabilities of VT and VF as (time, lead, 2), and their sampling rate."""
    rows = _LEADS_AT_ONCE if signal.shape[1] >= _LEADS_AT_ONCE else 1
    segment, settings = shipped_segmenter(VENTRICULAR, window_s, rows)
    waves, scaled = network_input(signal, fs, settings)
    waves = np.where(np.abs(scaled) < np.abs(waves), scaled, waves)  # a quiet lead stays quiet
    distinct, columns = _distinct(waves)
    probs = np.concatenate(segment(*(lead[:, None] for lead in distinct)), axis=1)
    return probs[:, columns, 1:], settings.fs


def _distinct(waves: np.ndarray) -> tuple[list[np.ndarray], list[int]]:
    """The leads without repeats, and each lead's place among them."""
    keys = [lead.tobytes() for lead in waves.T]
    unique = dict(zip(keys, waves.T, strict=True))
    return list(unique.values()), [list(unique).index(key) for key in keys]


def _decide(
    probs: np.ndarray, live: np.ndarray, signal: np.ndarray, fs: float, ongoing_at: int | None
) -> Ventricular:
    def smoothed(values: np.ndarray, seconds: float) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(values, round(seconds * fs))

    vt, vf = np.einsum("tlk,tl->kt", probs, live / np.maximum(live.sum(axis=1, keepdims=True), 1))
    is_sure = (smoothed(vt + vf, _SURE_S) > _SURE) | (smoothed(vf, _SURE_S) > _SURE_OF_VF)
    begins = moving_max(is_sure, round(_SURE_S * fs))
    if ongoing_at is not None:
        begins[ongoing_at] = True
    found = (smoothed(vt + vf, _LIKELY_S) > _LIKELY) & live.any(axis=1)
    for start, end in stretches(found):  # only forwards, since a stream cannot take findings back
        found[start:end] = np.logical_or.accumulate(begins[start:end])
    least = np.where(found.any() and _repeats_slowly(signal, fs), 0.5, _VF_SHARE)
    is_vf = smoothed(vf, _KIND_S) > least * smoothed(vt + vf, _KIND_S)
    return Ventricular(found & ~is_vf, found & is_vf)
