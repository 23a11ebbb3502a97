"""A first look at one record."""

from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.io._record import Record

_PLOTTED_S = 10


def describe(record: Record) -> dict[str, Any]:
    per_lead = []
    for lead, samples in zip(record.leads, record.signal.T, strict=True):
        known = samples[np.isfinite(samples)]
        low, high = (round(float(f(known)), 6) if known.size else None for f in (np.min, np.max))
        per_lead.append(
            {"lead": lead, "min_mv": low, "max_mv": high, "missing": samples.size - known.size}
        )
    warnings = list(record.warnings)
    if flat := [row["lead"] for row in per_lead if row["min_mv"] == row["max_mv"]]:
        warnings.append(f"flat or empty leads: {', '.join(flat)}")
    return {
        "record": record.name,
        "fs": record.fs,
        "samples": len(record.signal),
        "duration_s": record.duration_s,
        "leads": list(record.leads),
        "age": record.age,
        "sex": record.sex,
        "labels": list(record.labels),
        "patient": record.patient,
        "simulated": record.simulated,
        "per_lead": per_lead,
        "warnings": warnings,
    }


def plot_record(record: Record, path: Path) -> None:
    """The first ten seconds of every lead, on one scale."""
    from matplotlib.figure import Figure  # slow to import, and only --plot needs it

    signal = record.signal[: max(round(_PLOTTED_S * record.fs), 1)]
    time_s = np.arange(len(signal)) / record.fs
    figure = Figure(figsize=(12, 1 + 0.9 * len(record.leads)), layout="constrained")
    rows = figure.subplots(len(record.leads), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, lead, samples in zip(rows, record.leads, signal.T, strict=True):
        axes.plot(time_s, samples, color="black", linewidth=0.7)
        axes.set_ylabel(lead, rotation=0, ha="right", va="center", weight="bold", parse_math=False)
        axes.grid(color="mistyrose")
        axes.margins(x=0)
        axes.spines[:].set_visible(False)
    rows[-1].set_xlabel("Time (s)")
    origin = ", simulated" if record.simulated else ""
    figure.suptitle(f"{record.name} (mV{origin})", parse_math=False)
    if path.suffix[1:].lower() not in ("png", "svg", "pdf"):
        raise EcgjaxError(f"{path}: cannot write that kind of image; end it in .png, .svg or .pdf")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
