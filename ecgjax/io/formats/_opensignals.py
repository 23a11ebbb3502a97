"""OpenSignals' text files, from BITalino and biosignalsplux boards."""

import json
from collections.abc import Sequence

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.io._signals import Channel, Stored

# The ADC's input range in mV at the skin: its supply voltage over the ECG sensor's gain.
_BITALINO_MV, _PLUX_MV = 3300 / 1100, 3000 / 1019


def is_opensignals(first_line: str) -> bool:
    return "OpenSignals Text File" in first_line[:100]


def stored_opensignals(description: str, table: np.ndarray) -> Stored:
    """Apply `description`, the header's JSON line. The boards' columns follow one another."""
    boards = sorted(json.loads(description).values(), key=lambda board: board.get("position", 0))
    channels = [channel for board in boards for channel in _channels(board)]
    if len(channels) != table.shape[1]:
        raise EcgjaxError(f"has {table.shape[1]} columns for {len(channels)} titles; correct them")
    kept = [index for index, channel in enumerate(channels) if channel]
    sensors = _numbered([channel for channel in channels if channel])
    stored = Stored.of_table(sensors, table[:, kept], float(boards[0]["sampling rate"]))
    steps = np.diff(table[:, 0])  # of the sequence counter, which wraps around
    if ((steps > 1) | ((steps <= 0) & (table[1:, 0] > 0))).any():
        stored.warnings.append(
            "its counter skips, so samples were lost and intervals are too short"
        )
    return stored


def _channels(board: dict) -> list[Channel | None]:
    """A Channel for each of a board's columns; None for the counter and the digital ports."""
    is_bitalino, by_label = "bitalino" in board["device"].lower(), {}
    resolutions = board["resolution"][-len(board["label"]) :]
    for label, sensor, bits in zip(board["label"], board["sensor"], resolutions, strict=True):
        span = _BITALINO_MV if is_bitalino or "BIT" in sensor else _PLUX_MV
        if not sensor.upper().startswith("ECG"):
            by_label[label] = Channel(sensor)
        elif board.get("convertedValues"):
            by_label[label] = Channel("ECG", "mV")
        else:
            by_label[label] = Channel("ECG", "mV", span / 2.0**bits, -span / 2)
    return [by_label.get(column) for column in board["column"]]


def _numbered(channels: Sequence[Channel]) -> list[Channel]:
    names = [channel.name for channel in channels]
    return [
        c._replace(name=f"{c.name}{names[: i + 1].count(c.name)}") if names.count(c.name) > 1 else c
        for i, c in enumerate(channels)
    ]
