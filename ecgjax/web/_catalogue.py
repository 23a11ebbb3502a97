"""The public databases, from the cards."""

import functools
from typing import NamedTuple

from ecgjax.config._card import Card
from ecgjax.config._recipes import load_card, shipped


class Entry(NamedTuple):
    name: str
    card: Card
    variants: dict[str, Card]  # other cards for the same files

    @property
    def links(self) -> list[str]:
        """Where its records are. Further downloads of a card are tables that go with them."""
        if not self.card.download:
            return []
        first = self.card.download[0]
        folders = [f"{first.url}{part}/" for part in first.only if "." not in part]
        return folders or [first.url]


@functools.cache
def catalogue() -> list[Entry]:
    """A card without a source or a licence is for one's own data."""
    entries: dict[object, Entry] = {}
    for name in sorted(shipped("datasets")):
        card = load_card(name)
        if card.source or card.licence:
            files = card.source, card.citation, card.download
            if (entry := entries.setdefault(files, Entry(name, card, {}))).name != name:
                entry.variants[name] = card
    return list(entries.values())
