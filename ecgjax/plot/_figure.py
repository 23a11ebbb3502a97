"""The Figure that all our plots are drawn on."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=90)
        return file.getvalue()
