"""An outcome study's plots: calibration, decision and Kaplan-Meier curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecgjax.plot._curves import new_axes
from ecgjax.plot._figure import Figure

NAMES = {"model": "With the ECG", "baseline": "Covariates alone", "treat_all": "Treat all"}
_COLOURS = {"model": "C0", "baseline": "C1", "treat_all": "0.6"}


def calibration_figure(curves: Mapping[str, np.ndarray]) -> Figure:
    """Each curve has rows of (cases, mean predicted risk, observed share)."""
    figure, axes = new_axes("Predicted risk", "Observed share")
    top = 1.08 * max(points[:, 1:].max() for points in curves.values())
    axes.plot([0, top], [0, top], color="0.7", linestyle=":")
    for name, points in curves.items():
        axes.plot(*points.T[1:], marker="o", markersize=4, color=_COLOURS[name], label=NAMES[name])
    axes.legend(frameon=False, fontsize="small")
    return figure


def decision_figure(thresholds: np.ndarray, benefits: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = new_axes("Threshold of risk", "Net benefit")
    for name, benefit in benefits.items():
        axes.plot(thresholds, benefit, color=_COLOURS[name], label=NAMES[name])
    axes.axhline(0, color="0.2", linewidth=1, label="Treat none")
    top = max(1e-3, *(benefit.max() for benefit in benefits.values()))
    axes.set(xlim=(0, None), ylim=(-0.2 * top, 1.1 * top))
    axes.legend(frameon=False, fontsize="small")
    return figure


def survival_figure(curves: Mapping[str, tuple[np.ndarray, ...]], event: str) -> Figure:
    """Each curve is (times, cases at risk, survival), by the name of its group."""
    figure, axes = new_axes("Time", f"Share free of {event}")
    end = max(times[-1] for times, *_ in curves.values()) or 1
    axes.set_xlim(0, end)
    ticks = [tick for tick in axes.get_xticks() if tick <= end]
    for row, (name, (times, at_risk, survival)) in enumerate(curves.items()):
        colour = f"C{(2, 0, 3)[row]}"
        axes.step(
            [0, *times], [1, *survival], where="post", color=colour, label=f"{name.title()} risk"
        )
        for tick, count in zip(
            ticks, np.append(at_risk, 0)[times.searchsorted(ticks)], strict=True
        ):
            place: Any = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            axes.annotate(
                str(count),
                (tick, 0),
                (0, -46 - 11 * row),
                ha="center",
                size=8,
                color=colour,
                **place,
            )
    axes.legend(frameon=False, fontsize="small", loc="lower left")
    return figure
