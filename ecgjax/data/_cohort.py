"""Each record's outcomes, covariates and split, from the columns of a cohort table."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax.config._cohort_keys import Target
from ecgjax.config._data_keys import Split
from ecgjax.config._schema import Config
from ecgjax.data._index import Entry
from ecgjax.io._demographics import Over89, parse_age, parse_sex
from ecgjax.io._folders import natural
from ecgjax.io.labels import _columns
from ecgjax.io.labels._column_roles import fact_titled
from ecgjax.io.labels._columns import Column, Value, category_key
from ecgjax.io.labels._of_folders import Listed

Levels = dict[str, tuple[str, ...]]  # the values of each class target

_MAX_CLASSES = 100
_DAYS_PER_YEAR = 365.25


class Person(NamedTuple):
    """A record's covariates, before a run encodes them as `meta`."""

    age: float | None = None
    sex: str | None = None
    columns: Mapping[str, Value] = {}

    def value(self, title: str) -> Value:
        fact = fact_titled(title)
        return getattr(self, fact) if fact in ("age", "sex") else self.columns.get(title)


@dataclass(frozen=True)
class CohortRequest:
    """The columns to read. A training needs them all, and an evaluation takes those it finds."""

    targets: Mapping[str, Target] = field(default_factory=dict)
    covariates: Mapping[str, bool | None] = field(default_factory=dict)  # is it a category?
    split: Split = field(default_factory=Split)
    levels: Levels | None = None  # a trained run's; None in training

    @classmethod
    def for_training(cls, config: Config) -> Self:
        named = config.covariates
        kinds = {title: title in named.categories or None for title in named.columns}
        return cls(config.targets or {}, kinds, config.split)

    @property
    def outcome_titles(self) -> tuple[str, ...]:
        return tuple(t for name, x in self.targets.items() for t in (name, *x.time_columns))

    @property
    def other_titles(self) -> tuple[str, ...]:
        return *self.covariates, *filter(None, [self.split.column])


class Cohort:
    """What the tables say about each record, by its id.

    Attributes:
        values: a number for each target, and then for an event its time. NaN is unknown.
        kinds: the kind of each of those values: its target's, or "time".
        parts: "train" or "test" by `split.column`, or None where that cell is blank.
    """

    def __init__(
        self, request: CohortRequest, listed: Listed, entries: Mapping[str, Entry]
    ) -> None:
        self._request, self._listed, self._entries = request, listed, entries
        self.warnings: list[str] = []
        self.levels = dict(request.levels or {})
        by_target = {name: self._target(name, target) for name, target in request.targets.items()}
        columns = [column for each in by_target.values() for column in each]
        self.kinds = [
            x.kind if not side else "time"
            for x in request.targets.values()
            for side in range(1 + bool(x.time))
        ]
        self.values = dict(zip(entries, zip(*columns, strict=True), strict=False))
        covariates = {
            title: self._covariate(title, is_category)
            for title, is_category in request.covariates.items()
            if not self._is_in_entries(title)
        }
        self.covariates = tuple(request.covariates)
        self.people = {
            name: Person(entry.age, entry.sex, {t: x[row] for t, x in covariates.items()})
            for row, (name, entry) in enumerate(entries.items())
            if request.targets or request.covariates
        }
        split = request.split
        self.parts = dict(zip(entries, self._parts(split), strict=True)) if split.column else {}

    def _is_in_entries(self, title: str) -> bool:
        return fact_titled(title) in ("age", "sex")

    def _read(self, titles: Sequence[str], parse: Callable[..., Sequence[Any]]) -> list[Any] | None:
        """Each record's value from the first table with these columns. None if there is none."""
        parsed: dict[Any, Sequence[Any]] = {}
        values: list[Any] = [None] * len(self._entries)
        for row, name in enumerate(self._entries):
            for found in self._listed.rows[name]:
                if found.row.index is not None and all(title in found.columns for title in titles):
                    if found.table not in parsed:
                        parsed[found.table] = parse(*(found.columns[title] for title in titles))
                    values[row] = parsed[found.table][found.row.index]
                    break
        return values if parsed else None

    def _require(self, key: str, titles: Sequence[str]) -> None:
        """Called for columns that no table has."""
        if self._request.levels is not None:
            return
        if not (tables := self._listed.titles):
            raise EcgjaxError(
                f"{key}: no label table lists the records; put a labels.csv with the columns "
                f"record and {', '.join(titles)} in the folder, or give it to --reference"
            )
        path, head = next(iter(tables.items()))
        title = next((t for t in titles if t.casefold() not in map(str.casefold, head)), None)
        if title is None:
            raise EcgjaxError(
                f"{path}: names none of the records, or lies outside --data; check its column of "
                "record names, and give it to --reference"
            )
        raise EcgjaxError(
            f"{path}: has no column '{title}' for {key}; {suggest(title, filter(None, head))}"
        )

    def _target(self, name: str, target: Target) -> list[list[float]]:
        titles, fact = (name, *target.time_columns), fact_titled(name)
        parsers: dict[str, Callable[..., Sequence[Any]]] = {
            "binary": lambda column: self._flags(column, target),
            "class": _columns.read_categories,
            "number": _ages if fact == "age" else _columns.read_numbers,
            "event": lambda flags, *times: self._events(flags, times, target),
        }
        values = self._read(titles, parsers[target.kind])
        if values is None and self._is_in_entries(name) and target.kind != "event":
            values = list(parsers[target.kind](self._stated(name, str(fact))))
        if values is None:
            self._require(f"targets.{name}", titles)
            values = [None] * len(self._entries)
        if target.kind == "class":
            values = self._class_numbers(name, values)
        if target.kind == "event":
            pairs: list[Any] = values
            return [[pair[side] if pair else math.nan for pair in pairs] for side in (0, 1)]
        numbers = [math.nan if value is None else value for value in values]
        self.warnings += _columns.placeholder_warning(name, numbers)
        return [numbers]

    def _stated(self, title: str, fact: str) -> Column:
        """The age or the sex that the records' own files state."""
        entries = list(self._entries.values())
        texts = ["" if fact == "age" and e.over_89 else getattr(e, fact) for e in entries]
        return Column(
            title, ["" if x is None else str(x) for x in texts], lambda row: entries[row].id
        )

    def _flags(self, column: Column, target: Target) -> list[float]:
        texts = {text for _, text in column.known()}
        in_words = any(not text[0].isdecimal() for text in (*texts, target.positive or "0"))
        is_sex = fact_titled(column.title) == "sex" and "male" not in column.title.casefold()
        if not (is_sex and in_words and all(map(parse_sex, map(category_key, texts)))):
            return _columns.read_flags(column, target.positive)
        if not (positive := parse_sex(target.positive or "female")):
            raise EcgjaxError(f"targets.{column.title}.positive: write male or female")
        if not target.positive:
            self.warnings.append(f"{column.title} is 1 for female; its key `positive` changes that")
        sexes = map(parse_sex, map(category_key, column.texts))
        return [float(sex == positive) if sex else math.nan for sex in sexes]

    def _events(
        self, flags: Column, times: Sequence[Column], target: Target
    ) -> list[tuple[float, float] | None]:
        if times[1:]:
            spans = zip(*_columns.read_dates(*times), strict=True)
            lengths = [(b - a).days / _DAYS_PER_YEAR if a and b else math.nan for a, b in spans]
            remedy = f"that is before its {times[0].title}, so the time is negative; correct it"
        else:
            lengths = _columns.read_numbers(
                times[0], "write a number, or name two columns of dates as `time`"
            )
            remedy = "a time cannot be negative; correct it, or leave it empty"
        if (row := next((row for row, x in enumerate(lengths) if x < 0), None)) is not None:
            raise times[-1].fault(row, remedy)
        pairs = list(zip(_columns.read_flags(flags, target.positive), lengths, strict=True))
        if halves := [row for row, (a, b) in enumerate(pairs) if math.isnan(a) != math.isnan(b)]:
            self.warnings.append(
                f"{flags.where(halves[0])}, and {len(halves) - 1} more, have only one of "
                f"{flags.title} and its time, and count as unknown for it; a patient without the "
                "event needs a 0 and the end of follow-up"
            )
        return [None if math.isnan(sum(pair)) else pair for pair in pairs]

    def _class_numbers(self, name: str, values: Sequence[str | None]) -> list[int | None]:
        found = {category_key(text): text for text in reversed(values) if text}
        if self._request.levels is None:
            if len(found) > _MAX_CLASSES:
                raise EcgjaxError(
                    f"targets.{name}: has {len(found)} different values, and the limit is "
                    f'{_MAX_CLASSES}; for a measurement, write "number"'
                )
            self.levels[name] = tuple(
                found[key] for key in sorted(found, key=lambda k: natural(str(k)))
            )
        places = {category_key(text): place for place, text in enumerate(self.levels[name])}
        if new := Counter(text for text in values if text and category_key(text) not in places):
            self.warnings.append(
                f"{new.total()} record(s) have a {name} that the run cannot predict "
                f"({some(list(new))}), and are left out of its scores"
            )
        return [places.get(category_key(text or "")) for text in values]

    def _covariate(self, title: str, is_category: bool | None) -> list[Value]:
        values = self._read([title], lambda column: _columns.read_covariate(column, is_category))
        if values is None:
            self._require("covariates.columns", [title])
            return [None] * len(self._entries)
        self.warnings += _columns.placeholder_warning(
            title, [x for x in values if isinstance(x, float)]
        )
        return values

    def _parts(self, split: Split) -> list[str | None]:
        title = str(split.column)
        held_out = self._read([title], lambda column: _is_held_out(column, split))
        if held_out is None:
            self._require("split.column", [title])
        texts = self._read([title], _columns.read_categories) or []
        seen = sorted({text for text in texts if text}, key=natural)
        if absent := [
            x for x in split.test_values if category_key(x) not in map(category_key, seen)
        ]:
            raise EcgjaxError(
                f"split.test_values: no record has '{absent[0]}' under {title}; choose from "
                f"{some(seen, 12)}"
            )
        for side, name in ((True, "test"), (False, "train")):
            if side not in (held_out or ()):
                raise EcgjaxError(
                    f"split.column: leaves no record to {name} on, as {title} has only "
                    f"{some(seen, 3)}; change split.test_values or split.test_from"
                )
        return [None if x is None else "test" if x else "train" for x in held_out or ()]


def _ages(column: Column) -> list[float]:
    """An age that is only known to be over 89 is no target."""
    ages = [math.nan] * len(column.texts)
    for row, text in column.known():
        if (age := parse_age(text)) is None:
            raise column.fault(row, "write an age in years, or leave it empty")
        ages[row] = math.nan if isinstance(age, Over89) else age
    return ages


def _is_held_out(column: Column, split: Split) -> list[bool | None]:
    if split.test_from is None:
        wanted = set(map(category_key, split.test_values))
        return [key in wanted if (key := category_key(text)) else None for text in column.texts]
    start = Column("test_from", [split.test_from], lambda _: "[split]")
    if not _columns.holds_dates(column):
        remedy = "write a date or a number, or use split.test_values"
        numbers = _columns.read_numbers(column, remedy)
        (first,) = _columns.read_numbers(start, f"write a number, as {column.title} has numbers")
        return [None if math.isnan(x) else x >= first for x in numbers]
    if len(split.test_from) == 4:  # a year
        start = Column("test_from", [f"{split.test_from}-01-01"], start.where)
    ((first_day,),), (days,) = _columns.read_dates(start), _columns.read_dates(column)
    return [day >= first_day if day and first_day else None for day in days]
