"""Cards for cross-validating the Holter models, whose cards list their splits."""

import json
from collections.abc import Collection
from pathlib import Path

from ecgjax.config._recipes import load_card


def card_without(name: str, tested: Collection[str], trained: Collection[str], path: Path) -> Path:
    """Write a copy of a card, in which the `tested` and the `trained` records have moved there."""
    parts = {
        part: [record for record in records if record not in tested and record not in trained]
        for part, records in load_card(name).parts.items()
    }
    parts["test"] += tested
    parts["train"] += trained
    rows = (f"{part} = {json.dumps(records)}" for part, records in parts.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([f'extends = "{name}"', "[parts]", *rows, ""]))
    return path
