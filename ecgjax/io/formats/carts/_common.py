"""Helpers shared by the cart formats."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.io._limits import check_shape, check_unpacked

# SCP-ECG and IEEE 11073 number the leads alike.
LEAD_NUMBERS = dict(zip((1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8), STANDARD_LEADS, strict=True))
LEAD_NUMBERS |= {9: "V7", 11: "V3R", 12: "V4R", 13: "V5R", 14: "V6R", 16: "X", 17: "Y", 18: "Z"}
LEAD_NUMBERS |= {65: "-aVR", 66: "V8", 67: "V9"}


def device_results(values: Mapping[str, object], statements: Iterable[object]) -> dict[str, Any]:
    """The device's results as Record fields. Unmeasured ones (text, 0, huge) are dropped."""
    numbers = {}
    for name, value in values.items():
        with suppress(ValueError):
            number = float(str(value).replace(",", "."))
            if abs(number) <= 360 if name.endswith("_deg") else 0 < number < 9000:
                numbers[name] = number
    texts = (" ".join(str(text or "").split()) for text in statements)
    return {"device_measurements": numbers, "device_statements": list(filter(None, texts))}


def without_calibration(
    table: np.ndarray, fs: float, padding_too: bool = False
) -> tuple[np.ndarray, list[str]]:
    """Cut off a calibration pulse at the start or the end, where all leads are equal."""
    differing = np.flatnonzero(~(np.ptp(table, axis=1) == 0))
    if table.shape[1] < 3 or not differing.size:
        return table, []
    edges = {"start": table[: differing[0], 0], "end": table[differing[-1] + 1 :, 0]}
    cut = {
        side: len(edge)
        for side, edge in edges.items()
        if fs / 10 < len(edge) < len(table) / 2
        and (np.ptp(edge) or (padding_too and side == "end"))
    }
    warnings = [f"left out the calibration pulse at its {side}" for side in cut]
    return table[cut.get("start", 0) : len(table) - cut.get("end", 0)], warnings


def side_by_side(leads: Sequence[np.ndarray], starts: Sequence[int]) -> np.ndarray:
    """Stack leads as (time, lead), each at its start. Sequential leads are padded with NaN."""
    first = min(starts)
    length = max(start + len(lead) for start, lead in zip(starts, leads, strict=True)) - first
    check_shape(length, len(leads))
    check_unpacked(32 * length * len(leads), 8 * sum(map(len, leads)))
    table = np.full((length, len(leads)), math.nan)
    for column, start, lead in zip(table.T, starts, leads, strict=True):
        column[start - first :][: len(lead)] = lead
    return table
