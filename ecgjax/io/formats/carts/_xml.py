"""An XML file's tree, without namespaces, and the texts and numbers in it."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax._files import read_text
from ecgjax.io._limits import check_memory


def parse_xml(path: Path) -> Element:
    """The text is decoded first: an editor may have saved it in another encoding than it names."""
    defused = require("defusedxml.ElementTree", "formats")
    check_memory(50 * path.stat().st_size)
    try:
        root = defused.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path, legacy=True)))
    except require("defusedxml", "formats").DefusedXmlException:
        raise EcgjaxError(
            "declares XML entities, which are never expanded; export it again"
        ) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def text(element: Element, path: str) -> str:
    """A path may end in an attribute, as in "value/@unit"."""
    place, _, attribute = path.rpartition("/@")
    if not place:
        return (element.findtext(path) or "").strip()
    return "" if (found := element.find(place)) is None else found.get(attribute, "").strip()


def number(element: Element, path: str, default: float | None = None) -> float:
    if not (found := text(element, path)):
        if default is None:
            raise ValueError(f"it has no {path}")
        return default
    return float(found.replace(",", "."))  # as carts write on a European system
