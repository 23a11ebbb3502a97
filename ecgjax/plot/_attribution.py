"""A record on ECG paper, with its attribution (saliency) map behind the leads."""

from typing import Protocol

import numpy as np

from ecgjax.plot._figure import Figure
from ecgjax.plot._paper import SHOWN_S, Strip, draw_paper


class Attributed(Protocol):
    """The attributes of `ecgjax.Explanation` that the plot needs."""

    @property
    def target(self) -> str: ...
    @property
    def attribution(self) -> np.ndarray: ...
    @property
    def signal(self) -> np.ndarray: ...
    @property
    def fs(self) -> float: ...
    @property
    def leads(self) -> tuple[str, ...]: ...


def draw_explanation(explanation: Attributed, title: str) -> Figure:
    """Draw the ten seconds with the most attribution."""
    fs, attribution = explanation.fs, explanation.attribution
    cumsum = np.concatenate([[0], attribution.sum(axis=1, dtype=float).cumsum()])
    span = min(round(SHOWN_S * fs), len(attribution))
    starts = np.arange(0, len(attribution) - span + fs, fs).round().astype(int)
    totals = cumsum.take(starts + span, mode="clip") - cumsum.take(starts, mode="clip")
    shown = slice(start := starts[totals.round(6).argmax()], start + span)
    shades = attribution[shown] / (attribution[shown].max() or 1)
    recorded = np.flatnonzero(explanation.signal.any(axis=0)).tolist()
    strips = [
        Strip(
            explanation.leads[column], row, 0, explanation.signal[shown, column], shades[:, column]
        )
        for row, column in enumerate(recorded)
    ]
    note = (
        f"As the model saw it. Blue speaks for {explanation.target}; "
        f"{totals.max():.0%} of that is on this page."
    )
    return draw_paper(strips, fs, title, note, first_s=start / fs)
