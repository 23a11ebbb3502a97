"""Rendering a report as one self-contained HTML file, with no script."""

import base64
import io
import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from ecgjax._version import __version__

Plot = tuple[str, str, Figure]  # title, caption, figure

# Names stay text: no maths between dollars, and the browser's fonts draw any script.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "ecgjax"}


def render_page(package: str, template: str, plots: Iterator[Plot], **values: Any) -> str:
    """Render `template`, which extends page.html. `plots` must be lazy, to draw in our style."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = [(title, text, _data_uri(figure)) for title, text, figure in plots]
    loaders = [jinja2.PackageLoader(name, "templates") for name in (package, "ecgjax.plot")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(values, figures=figures, version=__version__)


def _data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
