"""Storing a result's signal and attribution, and drawing them on ECG paper."""

import io
import math
import threading
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
from flax.serialization import msgpack_restore, msgpack_serialize

from ecgjax.inference._answers import SIMULATED_TITLE
from ecgjax.inference._attribution import Explanation
from ecgjax.io._record import Record
from ecgjax.plot._paper import SHOWN_S, Strip, draw_paper
from ecgjax.signal._limbs import arrange, lacking
from ecgjax.web._refusal import Refusal
from ecgjax.web._shapes import Attribution, Result

_BINS_PER_S = 25  # one for each millimetre of paper
_MAX_STRIPS = 15
_SLIVER_S = 0.05  # a few samples beyond the last page get none of their own
drawing = threading.Lock()  # Matplotlib shares its fonts between figures


class Trace(NamedTuple):
    signal: np.ndarray  # (time, lead) in mV, as it was read
    shares: np.ndarray  # (bin, lead) of the attribution
    share_leads: list[str]  # the name of each of those columns

    def packed(self) -> bytes:
        """Compressed msgpack. zlib's default level, 6, would take a third of an upload's time."""
        return zlib.compress(msgpack_serialize(self._asdict()), level=1)

    @classmethod
    def unpacked(cls, content: bytes) -> Self:
        return cls(**msgpack_restore(zlib.decompress(content)))


def trace_of(record: Record, explanation: Explanation) -> tuple[Trace, Attribution]:
    pages = max(math.ceil((record.duration_s - _SLIVER_S) / SHOWN_S), 1)
    shares = np.zeros((pages * SHOWN_S * _BINS_PER_S, len(explanation.leads)), np.float32)
    bins = np.arange(len(explanation.attribution)) * _BINS_PER_S // explanation.fs
    np.add.at(shares, bins.astype(int).clip(max=len(shares) - 1), explanation.attribution)
    by_lead = shares.sum(axis=0, dtype=float).round(6).tolist()
    attribution = Attribution(
        target=explanation.target,
        by_lead=dict(zip(explanation.leads, by_lead, strict=True)),
        by_page=shares.reshape(pages, -1).sum(axis=1, dtype=float).round(6).tolist(),
    )
    return Trace(record.signal, shares, list(explanation.leads)), attribution


def shown_start_s(result: Result, asked: int | None) -> int:
    if asked is None:
        return SHOWN_S * int(np.argmax(result.attribution.by_page))
    if asked >= result.record.duration_s:
        raise Refusal(404, f"result {result.id} ends at {result.record.duration_s:g} s")
    return asked


def record_of(result: Result, trace: Trace) -> Record:
    facts = result.record
    more: dict[str, Any] = {"simulated": facts.simulated, "warnings": result.warnings}
    return Record(trace.signal, facts.fs, facts.leads, name=result.file, **more)


def draw_trace(result: Result, trace: Trace, start_s: int) -> bytes:
    """A PNG of ten seconds, unfiltered. Attribution is shaded on one scale across all pages."""
    fs, have, attributed = result.record.fs, result.record.leads, trace.share_leads
    # The model's leads come first, also those that it derived.
    used = [lead for lead in attributed if not lacking(have, [lead])]
    leads = list(dict.fromkeys([*used, *have]))[: max(_MAX_STRIPS, len(used))]
    first = min(round(start_s * fs), len(trace.signal) - 1)
    signal = arrange(trace.signal[first:][: round(SHOWN_S * fs)], have, leads)
    bins = ((first + np.arange(len(signal))) * _BINS_PER_S // fs).astype(int)
    shades = trace.shares.take(bins, axis=0, mode="clip") / (trace.shares.max() or 1)
    shade_of = dict(zip(attributed, shades.T, strict=True))
    strips = [
        Strip(lead, row, 0, signal[:, row], shade_of.get(lead)) for row, lead in enumerate(leads)
    ]
    derived, left_out = [lead for lead in used if lead not in have], set(have) - set(leads)
    note = "Unfiltered" + f"; {', '.join(derived)} derived" * bool(derived)
    note += f"; {len(left_out)} more leads not shown" * bool(left_out)
    note += f". Blue speaks for {result.model.text_of(result.attribution.target)}."
    title = f"Result {result.id}" + " (simulated)" * result.record.simulated
    title += SIMULATED_TITLE * result.model.is_simulated
    with drawing:
        figure = draw_paper(strips, fs, title, note, first_s=start_s)
        figure.savefig(file := io.BytesIO(), format="png", dpi=140)
    return file.getvalue()
