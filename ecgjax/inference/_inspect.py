"""The summary of one record that `ecgjax inspect` prints."""

from typing import Any

import numpy as np

from ecgjax.io._record import Record
from ecgjax.measurement._quality import examine
from ecgjax.signal._findings import as_dicts


def describe(record: Record) -> dict[str, Any]:
    per_lead = []
    for lead, samples in zip(record.leads, record.signal.T, strict=True):
        known = samples[np.isfinite(samples)]
        low, high = (round(float(f(known)), 6) if known.size else None for f in (np.min, np.max))
        per_lead.append(
            {"lead": lead, "min_mv": low, "max_mv": high, "missing": samples.size - known.size}
        )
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
        "device_measurements": dict(record.device_measurements),
        "device_statements": list(record.device_statements),
        "quality": as_dicts((seen := examine(record)).findings),
        "acceptable": seen.is_acceptable,
        "per_lead": per_lead,
        "warnings": list(record.warnings),
    }
