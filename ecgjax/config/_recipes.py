"""Finding recipes and cards, and merging a recipe with what it extends and with `--set`."""

import json
import tomllib
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any, Literal

from ecgjax._errors import EcgjaxError, suggest
from ecgjax._files import read_text
from ecgjax.config._card import Card
from ecgjax.config._schema import Config, dotted
from ecgjax.config._training_keys import Model
from ecgjax.config._validation import validate

Kind = Literal["configs", "datasets"]
Table = dict[str, Any]


def shipped(kind: Kind) -> dict[str, Path]:
    """Our own recipes or cards by name: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / kind if (package / kind).is_dir() else package.parent / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_card(name: str) -> Card:
    path = _find("datasets", name, Path())
    return validate(Card, _read_card(path, ()), path)


def load_recipe(name: str, settings: Sequence[str] | Table = ()) -> tuple[Config, Card]:
    """A recipe by name or path, and the card it names. `settings` are by dotted key, or texts of
    the form `key=value`."""
    table = _read_recipe(_find("configs", name, Path()), ())
    if isinstance(settings, dict):
        changes = _nested(json.loads(json.dumps(dotted(settings), default=_as_plain)))
    else:
        changes = reduce(_extend, map(_parse_setting, settings), {})
    table = _extend(table, _with_code_beside(changes, Path()))
    data = table.get("data")
    if not isinstance(data, dict) or not isinstance(data.get("card"), str):
        validate(Config, table, name)
        raise EcgjaxError(f"{name}: data.card must be a card's name or path, in quotes")
    card = load_card(data["card"])
    if isinstance(data.get("reference"), str) and data["reference"]:
        data["reference"] = _from(Path.cwd(), data["reference"])
    config = validate(Config, _merge({"split": card.split.model_dump()}, table), name)
    return config, card.without_classes() if config.regression else card


def _as_plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and paths."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with_code_beside(table: Table, folder: Path) -> Table:
    """The files of one's own model, optimiser and loss, with their full paths."""
    for section, key in (("model", "name"), ("optimizer", "name"), ("train", "loss")):
        own = table.get(section)
        file, _, name = str(own.get(key) if isinstance(own, dict) else "").rpartition(":")
        if file.endswith(".py"):
            table[section][key] = f"{(folder / Path(file).expanduser()).absolute()}:{name}"
    return table


def with_keys(config: Config, values: Table, origin: str) -> Config:
    """The recipe with these dotted keys changed."""
    return validate(Config, _for_model(config.model_dump(), _nested(values)), origin)


def _find(kind: Kind, name: str, beside: Path) -> Path:
    """A bare name is one of ours before it is a file."""
    ours = shipped(kind)
    if name in ours:
        return ours[name]
    path = beside / Path(name).expanduser()
    if path.is_file():
        return path
    what = "recipe" if kind == "configs" else "card"
    raise EcgjaxError(f"{name}: no such {what} or file; {suggest(Path(name).stem, ours)}")


def _read_toml(path: Path) -> Table:
    """In a code page that we cannot tell, comments are harmless, but values would be guesses."""
    try:
        table = tomllib.loads(text := read_text(path, legacy=True, code_page="ascii"))
    except tomllib.TOMLDecodeError as error:
        raise EcgjaxError(f"{path}: not valid TOML: {error}; correct that line") from None
    if "\ufffd" in text and "\ufffd" in str(table):
        read_text(path)  # which names the line
    return table


def _read_card(path: Path, children: tuple[Path, ...]) -> Table:
    """A key replaces the one that it inherits, whole: classes are never mixed."""
    if path.resolve() in children:
        raise EcgjaxError(f"{path}: the card extends itself; remove one 'extends'")
    table = _read_toml(path)
    if "extends" not in table:
        return table
    parent = _find("datasets", str(table.pop("extends")), path.parent)
    return _read_card(parent, (*children, path.resolve())) | table


def _read_recipe(path: Path, children: tuple[Path, ...]) -> Table:
    if path.resolve() in children:
        raise EcgjaxError(f"{path}: the recipe extends itself; remove one 'extends'")
    table = _with_code_beside(_read_toml(path), path.parent)
    data = table.get("data")
    if isinstance(data, dict) and str(data.get("card", "")).endswith(".toml"):
        data["card"] = str(_find("datasets", data["card"], path.parent))
    if isinstance(data, dict) and isinstance(data.get("reference"), str):
        data["reference"] = _from(path.parent, data["reference"])
    if isinstance(table.get("sweep"), dict):  # a quoted "train.steps" must merge as train.steps
        table["sweep"] = _nested(dotted(table["sweep"]))
    if "extends" not in table:
        return _merge({"model": {"name": Model().name}}, table)
    parent = _find("configs", str(table.pop("extends")), path.parent)
    return _extend(_read_recipe(parent, (*children, path.resolve())), table)


def _extend(base: Table, changes: Table) -> Table:
    """A merge in which a sweep's rows replace inherited factors, and factors inherited rows."""
    old, new = base.get("sweep"), changes.get("sweep")
    if isinstance(old, dict) and isinstance(new, dict):
        base = base | {"sweep": {key: value for key, value in old.items() if key in new}}
    return _for_model(base, changes)


def _for_model(base: Table, changes: Table) -> Table:
    """A merge in which another model.name starts from that model's own options."""
    old, new = base.get("model", {}), changes.get("model", {})
    named = isinstance(old, dict) and isinstance(new, dict) and "name" in old and "name" in new
    return _merge(base | {"model": {}} if named and old["name"] != new["name"] else base, changes)


def _merge(base: Table, changes: Table) -> Table:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _parse_setting(setting: str) -> Table:
    """Values are TOML; anything else is text, and `[I,II]` is a list of texts."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise EcgjaxError(f"--set {setting}: write it as key=value, such as train.steps=100")
    value: Any
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_list = text.startswith("[") and text.endswith("]")
        value = [item.strip() for item in text[1:-1].split(",")] if is_list else text
    return _nested({key.replace('"', ""): value})


def _nested(flat: Table) -> Table:
    table: Table = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        table = _merge(table, value)
    return table


def _from(folder: Path, place: str) -> str:
    return place if "://" in place else str(folder / Path(place).expanduser())
