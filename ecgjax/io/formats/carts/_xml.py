"""Parsing XML without namespaces, and reading text and numbers from its elements."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax._files import read_text
from ecgjax.io._limits import check_memory


def parse_xml(path: Path) -> Element:
    """Parse safely, ignoring the declared encoding: an editor may have saved it in another."""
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
    """The stripped text at `path`, which may end in an attribute, as in "value/@unit"."""
    parent, _, attribute = path.rpartition("/@")
    if not parent:
        return (element.findtext(path) or "").strip()
    return "" if (node := element.find(parent)) is None else node.get(attribute, "").strip()


def number(element: Element, path: str, default: float | None = None) -> float:
    if not (value := text(element, path)):
        if default is None:
            raise ValueError(f"it has no {path}")
        return default
    return float(value.replace(",", "."))  # as carts write on a European system
