"""Makes simultaneous leads of a printout's columns, by repeating each column's beats.

Every lead keeps its own trace. Elsewhere, each heartbeat that other leads show gets a copy of the
most similar beat in that trace. The rhythm thus stays the recorded one.
"""

from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np
from jaxtyping import Float32

from ecgjax._leads import LIMB_LEADS, STANDARD_LEADS
from ecgjax.io._printout import Printout
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._limbs import arrange
from ecgjax.signal._qrs import MIN_FS, find_qrs, qrs_envelope

Signal = Float32[np.ndarray, "time lead"]

_LEAD_IN_S, _LEAD_IN_SHARE = 0.32, 0.4  # a beat starts before its P wave, and after the last T
_SEAM_S, _SHAPE_S = 0.02, 0.1
_LAYOUTS = ((4, True), (4, False), (2, False))  # columns, and whether there is a rhythm strip
_UNKNOWN_RR = 0.15  # the cost of an interval that the record's edge cuts off


def in_turn(signal: Signal, layout: Printout, fs: float) -> np.ndarray:
    """Each trace at the time of its recording, without its baseline. The rest is NaN."""
    shown = np.full(((layout.spans[:, 1] + layout.shifts).max(), signal.shape[1]), np.nan, "f4")
    for lead, ((first, end), shift) in enumerate(zip(layout.spans, layout.shifts, strict=True)):
        if end - first > 1:
            trace = signal[first:end, lead : lead + 1]
            levelled = band_pass(fill_gaps(trace), fs, (0.5, 0.0)) + 0 * trace
            shown[first + shift : end + shift, lead] = levelled[:, 0]
    return shown


def as_printout(signal: Signal, leads: Sequence[str], columns: int, has_strip: bool) -> Signal:
    """What a printout shows of a record. The rest is NaN, and the rhythm strip is lead II."""
    shown, column = signal.copy(), np.arange(len(signal)) * columns // len(signal)
    for index, lead in enumerate(leads):
        if lead in STANDARD_LEADS and not (has_strip and lead == "II"):
            shown[column != STANDARD_LEADS.index(lead) * columns // 12, index] = np.nan
    return shown


def random_printout(
    signal: Signal, leads: Sequence[str], fs: float, rng: np.random.Generator
) -> Signal:
    """The record as a model sees it after printing and digitising, in a random layout."""
    layout = _LAYOUTS[rng.integers(len(_LAYOUTS))]
    return completed(as_printout(signal, leads, *layout), leads, fs) if fs >= MIN_FS else signal


def completed(shown: Signal, leads: Sequence[str], fs: float) -> Signal:
    """Fill the NaN of traces that were recorded in turn."""
    known = np.isfinite(shown)
    strips = known.mean(axis=0) > 0.85
    beats = _beats(shown, fs)
    shown = _with_derived_limbs(shown, list(leads))
    if len(beats) < 2:
        return fill_gaps(shown)
    intervals = np.diff(beats)
    around = np.column_stack([[np.nan, *intervals], [*intervals, np.nan]])
    costs = np.abs(np.log(around[:, None] / around))
    costs = np.nan_to_num(costs, nan=_UNKNOWN_RR) @ [1, 0.3]
    if strips.any():
        reach = round(_SHAPE_S * fs)
        shapes = cut_beats(fill_gaps(shown[:, strips]), beats, reach, 3 * reach)
        shapes = (shapes - shapes.mean(axis=1, keepdims=True)).reshape(len(beats), -1)
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
        costs += 2 * (1 - shapes @ shapes.T)
    usual = int(np.median(intervals))
    lead_in = np.minimum(_LEAD_IN_S * fs, _LEAD_IN_SHARE * np.array([usual, *intervals, usual]))
    edges = (np.append(beats, beats[-1] + usual) - lead_in).astype(int).clip(0, len(shown))
    result, seam = shown.copy(), round(_SEAM_S * fs)
    for lead in np.flatnonzero(~strips & known.any(axis=0)):
        _repeat(result[:, lead], beats, edges, costs, seam)
    return fill_gaps(result)


def _beats(shown: np.ndarray, fs: float) -> np.ndarray:
    """The heartbeats of the whole record. Each column's leads count alike, however small."""
    heights = np.nan_to_num(np.fmax.reduce(shown) - np.fmin.reduce(shown))
    envelope = qrs_envelope(shown / np.maximum(heights, 0.5 * np.median(heights) + 1e-9), fs)
    return find_qrs(np.pad(envelope, 1), fs) - 1  # even one that the record's edge cuts


def _with_derived_limbs(shown: np.ndarray, leads: list[str]) -> np.ndarray:
    """Where two limb leads are shown, they give the other four."""
    shown, limbs = shown.copy(), np.flatnonzero(np.isin(leads, LIMB_LEADS))
    names, known = [leads[i] for i in limbs], np.isfinite(shown[:, limbs])
    changes = np.flatnonzero((known[1:] != known[:-1]).any(axis=1)) + 1
    for first, end in pairwise([0, *changes, len(shown)]):
        if 2 <= (have := known[first]).sum() < len(limbs):
            part = shown[first:end, limbs[have]]
            shown[first:end, limbs] = arrange(part, list(compress(names, have)), names)
    return shown


def _repeat(
    lead: np.ndarray, beats: np.ndarray, edges: np.ndarray, costs: np.ndarray, seam: int
) -> None:
    """Fill one lead in place. Where the likest beat is cut off, the next likest goes on."""
    trace, known = lead.copy(), np.isfinite(lead)
    seen = np.array([known[a:b].sum() / max(b - a, 1) for a, b in pairwise(edges)])
    donors = np.flatnonzero(seen > 0)
    for beat in np.flatnonzero(seen < 1):
        times = np.arange(edges[beat] + seam, edges[beat + 1])
        for donor in donors[np.argsort(costs[beat, donors] + 1 - seen[donors])]:
            times = times[np.isnan(lead[times])]
            source = times + beats[donor] - beats[beat]
            inside = (edges[donor] <= source) & (source < edges[donor + 1])
            lead[times[inside]] = trace[source[inside]]
            if seen[donor] == 1:
                break
    for edge in np.flatnonzero(np.diff(known)):
        if np.abs(beats - edge).min() > 5 * seam:  # or the seam would cut a QRS
            lead[max(edge - seam // 2, 1) : edge + seam // 2 + 1] = np.nan
