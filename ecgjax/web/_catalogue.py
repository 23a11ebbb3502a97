"""The catalogue of public ECG databases, built from the cards (dataset definitions)."""

import functools
import re
from typing import NamedTuple

from ecgjax.config._card import Card
from ecgjax.config._recipes import load_card, shipped


class Entry(NamedTuple):
    name: str
    card: Card
    variants: dict[str, Card]  # other cards for the same files

    @property
    def links(self) -> list[str]:
        """The URLs of the records. A card's further downloads are only accompanying tables."""
        links = []
        for download in self.card.download[: len(self.sources)]:
            folders = [f"{download.url}{part}/" for part in download.only if "." not in part]
            links += folders or [download.url]
        return links

    @property
    def sources(self) -> list[str]:
        return re.findall(r"https?://\S+", self.card.source)


@functools.cache
def catalogue() -> list[Entry]:
    """One entry for each database. A card without source or licence is for custom data."""
    entries: dict[object, Entry] = {}
    for name in sorted(shipped("datasets")):
        card = load_card(name)
        if card.source or card.licence:
            files = card.source, card.citation, card.download
            if (entry := entries.setdefault(files, Entry(name, card, {}))).name != name:
                entry.variants[name] = card
    return list(entries.values())
