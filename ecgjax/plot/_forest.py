"""Forest plots of estimates and their confidence intervals."""

from collections.abc import Mapping

from ecgjax.plot._curves import new_axes
from ecgjax.plot._figure import Figure


def forest(
    rows: Mapping[str, tuple[float, float, float]], label: str = "", reference: float | None = 0.0
) -> Figure:
    """A forest plot.

    Args:
        rows: each name's estimate, and the low and high end of its interval.
        label: the x-axis label.
        reference: where to draw the line of no effect, or None for no line.

    Examples:
        >>> figure = forest({"with age and sex": (0.004, 0.001, 0.007)}, "Gain in AUC")
    """
    figure, axes = new_axes(label, "")
    figure.set_size_inches(6.5, 1 + 0.35 * len(rows))
    for place, (value, low, high) in enumerate(rows.values()):
        axes.plot([low, high], [place, place], color="C0")
        axes.plot(value, place, "o", color="C0")
    if reference is not None:
        axes.axvline(reference, color="0.5", linestyle=":")
    axes.set_yticks(range(len(rows)), list(rows), parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    return figure
