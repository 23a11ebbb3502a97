"""Write docs/api.md from the docstrings of the public names. A test checks that it is current."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import ecgjax

PAGE = Path(__file__).parents[1] / "docs/api.md"
HEAD = """# API reference

These are all the public names; [python](python.md) shows them at work. `python scripts/api.py`
writes this page from their docstrings."""


def signature(thing: Any) -> str:
    """Without the types, which editors show, and whose names differ between versions of JAX."""
    given = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return str(inspect.Signature(bare))


def text(thing: Any) -> str:
    blocks = []
    for block in (inspect.getdoc(thing) or "").split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif re.match(r"\w+:\n", block):
            block = re.sub(r"(?m)^ {4}([\w, ]+):", r"- `\1`:", block.replace(":\n", ":\n\n", 1))
            block = re.sub(r"(?m)^ {8}", "  ", block)
        blocks.append(re.sub(r"docs/([\w-]+)\.md", r"[\1](\1.md)", block))
    return "\n\n".join(blocks)


def sections(name: str, thing: Any) -> Iterator[str]:
    if inspect.ismodule(thing):
        yield from (f"## `{name}`", text(thing))
        for own in sorted(thing.__all__, key=lambda own: inspect.ismodule(getattr(thing, own))):
            yield from sections(f"{name}.{own}", getattr(thing, own))
        return
    is_made_for_you = thing in (ecgjax.Predictor, ecgjax.EcgjaxError)
    yield from (f"### `{name}{'' if is_made_for_you else signature(thing)}`", text(thing))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    for own, member in vars(thing).items() if inspect.isclass(thing) else ():
        if own.startswith("_") or own in ("replace", *(field.name for field in fields)):
            continue
        if inspect.isfunction(member):
            yield from (f"#### `.{own}{signature(member)}`", text(member))
        elif isinstance(member, property | cached_property):
            yield from (f"#### `.{own}`", text(member))


def page() -> str:
    return "\n\n".join(filter(None, [HEAD, *sections("ecgjax", ecgjax)])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
