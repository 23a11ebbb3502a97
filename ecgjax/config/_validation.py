"""Schema validation, with a one-line message for the first error."""

import typing
from types import UnionType
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ecgjax._errors import EcgjaxError, suggest


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


def optional(default: Any) -> Any:
    """A key that stored files leave out while it has its default."""
    return Field(default=default, exclude_if=lambda value: value == default)


def dotted(table: Any) -> Any:
    """Flatten nested tables into dotted keys. Anything else is left for the schema to reject.

    >>> dotted({"seed": 1, "train": {"steps": 2}})
    {'seed': 1, 'train.steps': 2}
    """
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = isinstance(value, dict)
        flat |= {f"{name}.{k}": v for k, v in dotted(value).items()} if inner else {name: value}
    return flat


def as_list(value: Any) -> Any:
    """One value in place of a list stands for a list of it."""
    return [value] if isinstance(value, str | int | float) else value


S = TypeVar("S", bound=Section)


def validate(schema: type[S], values: Any, origin: object) -> S:
    """Validate `values`, and report the first error in one line that starts with `origin`."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the better message.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    # A union's choices are named in the location too, as "literal[...]".
    key = ".".join(part for part in fault["loc"] if isinstance(part, str) and "[" not in part)
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        cause = f"unknown key '{key}'; {_nearest_key(schema, key)}"
    elif fault["type"] == "missing" and isinstance(fault["input"], dict):
        cause = f"'{key}' is missing; set it"
    elif key:
        value = "" if isinstance(fault["input"], dict) else f" = {fault['input']!r}"
        cause = f"{key}{value}: {cause}"
    raise EcgjaxError(f"{origin}: {cause}")


def keys_of(schema: type[Section]) -> list[str]:
    """A schema's top-level keys, and the dotted keys of its sections."""
    known = []
    for name, field in schema.model_fields.items():
        known.append(name)
        may_be_none = isinstance(field.annotation, UnionType)
        kind = typing.get_args(field.annotation)[0] if may_be_none else field.annotation
        if not typing.get_origin(kind) and isinstance(kind, type) and issubclass(kind, Section):
            known += [f"{name}.{inner}" for inner in kind.model_fields]
    return known


def _nearest_key(schema: type[Section], key: str) -> str:
    known = keys_of(schema)
    misplaced = [other for other in known if other.split(".")[-1] == key.split(".")[-1]]
    return f"did you mean '{misplaced[0]}'?" if misplaced else suggest(key, known)
