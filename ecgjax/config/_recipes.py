"""Finding recipes and cards, and merging a recipe with what it extends and with `--set`."""

import json
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any, Literal

from ecgjax._errors import EcgjaxError, suggest
from ecgjax._files import read_text
from ecgjax.config._card import Card
from ecgjax.config._schema import CODE_KEYS, Config
from ecgjax.config._training_keys import PRETRAINED, Model, is_user_code
from ecgjax.config._validation import dotted, validate

Kind = Literal["configs", "datasets"]
Table = dict[str, Any]

_MAX_DEPTH = 32


def shipped(kind: Kind) -> dict[str, Path]:
    """The built-in recipes or cards by name: in the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / kind if (package / kind).is_dir() else package.parent / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_card(name: str) -> Card:
    path = _find("datasets", name, Path())
    return validate(Card, _read_card(path, ()), path)


def load_recipe(
    name: str,
    settings: Sequence[str] | Table = (),
    settings_of: Callable[[str], Table] | None = None,
) -> tuple[Config, Card]:
    """Load a recipe and its card. `settings` is a dict by dotted key, or `key=value` strings.

    `settings_of` reads the keys that the model `pretrained` takes from `train.init_from`.
    """
    table = _read_recipe(_find("configs", name, Path()), ())
    if isinstance(settings, dict):
        changes = _nested(json.loads(json.dumps(dotted(settings), default=_to_json)))
    else:
        changes = reduce(_extend, map(_parse_setting, settings), {})
    first, table = table, _extend(table, _with_absolute_code_paths(changes, Path()))
    if settings_of and PRETRAINED in (dotted(x).get("model.name") for x in (first, table)):
        table = _on_pretrained(table, settings_of, name)
    data = table.get("data")
    if not isinstance(data, dict) or not isinstance(data.get("card"), str):
        validate(Config, table, name)
        raise EcgjaxError(f"{name}: data.card must be a card's name or path, in quotes")
    card = load_card(data["card"])
    if isinstance(data.get("reference"), str) and data["reference"]:
        data["reference"] = _path_from(Path.cwd(), data["reference"])
    if card.targets and not table.get("targets") and (not card.classes or "targets" in table):
        table = {"covariates": card.covariates} | table | {"targets": card.targets}
    config = validate(Config, _merge({"split": card.split.model_dump()}, table), name)
    return (
        config,
        card.without_classes() if config.regression or config.targets is not None else card,
    )


def _on_pretrained(table: Table, settings_of: Callable[[str], Table], name: str) -> Table:
    """The recipe, with the pretrained run's keys wherever it sets none."""
    if not (source := dotted(table).get("train.init_from")):
        raise EcgjaxError(f"{name}: model.name = {PRETRAINED} needs a run; set train.init_from")
    base = settings_of(str(source))
    if dotted(table).get("model.name") != PRETRAINED:
        return _merge(base | {"model": {}}, table)
    if is_user_code(model := base["model"]["name"]):  # a run's code is never run unasked
        raise EcgjaxError(
            f"{source}: its model is custom code ({model}); set model.name to FILE.py:NAME, or "
            "give it as `model`"
        )
    return _merge(_merge(base, table), {"model": {"name": model}})


def _to_json(value: Any) -> Any:
    """The JSON form of a NumPy scalar, a NumPy array or a path."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with_absolute_code_paths(table: Table, folder: Path) -> Table:
    """Make the file paths of custom code absolute, relative to `folder`."""
    for section, key in (key.split(".") for key in CODE_KEYS):
        values = table.get(section)
        file, _, name = str(values.get(key) if isinstance(values, dict) else "").rpartition(":")
        if file.endswith(".py"):
            table[section][key] = f"{(folder / Path(file).expanduser()).absolute()}:{name}"
    return table


def with_keys(config: Config, values: Table, origin: str) -> Config:
    """The recipe with the dotted keys in `values` overridden."""
    return validate(Config, _merge_resetting_model(config.model_dump(), _nested(values)), origin)


def _find(kind: Kind, name: str, beside: Path) -> Path:
    """The path of a recipe or card. A built-in name takes precedence over a file of that name."""
    built_in = shipped(kind)
    if name in built_in:
        return built_in[name]
    path = beside / Path(name).expanduser()
    if path.is_file():
        return path
    what = "recipe" if kind == "configs" else "card"
    raise EcgjaxError(f"{name}: no such {what} or file; {suggest(Path(name).stem, built_in)}")


def _read_toml(path: Path) -> Table:
    """Read TOML. Bytes of an unknown encoding are allowed in comments, but not in values."""
    try:
        table = _parsed(text := read_text(path, legacy=True, code_page="ascii"), path)
    except tomllib.TOMLDecodeError as error:
        raise EcgjaxError(f"{path}: not valid TOML: {error}; correct that line") from None
    if "\ufffd" in text and "\ufffd" in str(table):
        read_text(path)  # raises an error that names the line
    return table


def _parsed(text: str, origin: object) -> Table:
    """Parse TOML. Deep nesting is refused, as the parser and the merging recurse."""
    with suppress(RecursionError):
        level: list[Any] = [table := tomllib.loads(text)]
        for _ in range(_MAX_DEPTH):
            inner = (x.values() if isinstance(x, dict) else x for x in level)
            if not (level := [y for x in inner for y in x if isinstance(y, dict | list)]):
                return table
    raise EcgjaxError(f"{origin}: is nested over {_MAX_DEPTH} levels deep; correct it")


def _read_card(path: Path, children: tuple[Path, ...]) -> Table:
    """Read a card with its `extends` chain. Keys are replaced whole, so classes are never mixed."""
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
    table = _with_absolute_code_paths(_read_toml(path), path.parent)
    data = table.get("data")
    if isinstance(data, dict) and str(data.get("card", "")).endswith(".toml"):
        data["card"] = str(_find("datasets", data["card"], path.parent))
    if isinstance(data, dict) and isinstance(data.get("reference"), str):
        data["reference"] = _path_from(path.parent, data["reference"])
    if isinstance(table.get("sweep"), dict):  # a quoted "train.steps" must merge as train.steps
        table["sweep"] = _nested(dotted(table["sweep"]))
    if "extends" not in table:
        return _merge({"model": {"name": Model().name}}, table)
    parent = _find("configs", str(table.pop("extends")), path.parent)
    return _extend(_read_recipe(parent, (*children, path.resolve())), table)


def _extend(base: Table, changes: Table) -> Table:
    """Merge recipes. A sweep's `rows` replace inherited `factors`, and vice versa."""
    old, new = base.get("sweep"), changes.get("sweep")
    if isinstance(old, dict) and isinstance(new, dict):
        base = base | {"sweep": {key: value for key, value in old.items() if key in new}}
    return _merge_resetting_model(base, changes)


def _merge_resetting_model(base: Table, changes: Table) -> Table:
    """Merge recipes, dropping the inherited model options if `model.name` changes."""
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
    """Parse `key=value` as TOML, or else as a string. `[I,II]` is a list of strings."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key or key.count(".") > _MAX_DEPTH:
        raise EcgjaxError(f"--set {setting[:200]}: write it as key=value, such as train.steps=100")
    value: Any
    try:
        value = _parsed(f"value = {text}", f"--set {key}")["value"]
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


def _path_from(folder: Path, path: str) -> str:
    return path if "://" in path else str(folder / Path(path).expanduser())
