"""Covariates as the columns of `meta`, scaled on the training records alone.

A number is clipped to the training records' range, and standardised. If it had blanks in training,
a further column is 1 where it is missing. A category has a column for each value, which is 1 or 0
less that value's share in training. A missing number, and a missing or new category, are 0 and so
stand for the training mean.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._validation import Section
from ecgjax.data._cohort import Person
from ecgjax.io._folders import natural
from ecgjax.io._record import Record
from ecgjax.io.labels._columns import Value, category_key

_MAX_CATEGORIES = 100


class Covariate(Section):
    """One covariate's encoding, as run.json and an export's description store it."""

    name: str
    mean: float = 0.0
    sd: float = 1.0
    low: float = 0.0
    high: float = 0.0
    flags_missing: bool = False
    categories: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def fit(cls, name: str, values: Sequence[Value]) -> Self:
        known = [value for value in values if value is not None]
        if not known:
            raise EcgjaxError(
                f"no training record has the covariate {name}; fill it in, or drop it"
            )
        if not any(isinstance(value, str) for value in known):
            x = np.array(known, float)
            limits = {"low": x.min(), "high": x.max(), "flags_missing": len(known) < len(values)}
            return cls(name=name, mean=x.mean(), sd=x.std() if np.ptp(x) else 1, **limits)
        counts, spellings = Counter(map(_key, known)), {_key(x): str(x) for x in reversed(known)}
        if len(counts) > _MAX_CATEGORIES:
            raise EcgjaxError(
                f"the covariate {name} has {len(counts)} different values "
                f"({some(list(spellings.values()), 3)}), and the limit is {_MAX_CATEGORIES}; "
                "group them"
            )
        keys = sorted(counts, key=natural)
        shares = tuple(counts[key] / len(known) for key in keys)
        return cls(name=name, categories=tuple(spellings[key] for key in keys), shares=shares)

    @property
    def width(self) -> int:
        return len(self.categories) or 1 + self.flags_missing

    def encode(self, values: Sequence[Value]) -> np.ndarray:
        """(record, column of `meta`)."""
        if self.categories:
            has = np.array(list(map(_key, values)))[:, None] == list(map(_key, self.categories))
            return (has - np.array(self.shares)) * has.any(axis=1, keepdims=True)
        x = np.array(values, float)
        scaled = np.nan_to_num((x.clip(self.low, self.high) - self.mean) / self.sd)
        return np.column_stack([scaled, np.isnan(x)][: self.width])

    def doubt(self, value: Value) -> str:
        """What the model cannot make use of in this value, if anything."""
        if value is None:
            return "is missing" + ", and the training mean is used" * (not self.flags_missing)
        if self.categories:
            is_new = _key(value) not in map(_key, self.categories)
            return "has a value that training never saw, which counts as missing" * is_new
        margin = (self.high - self.low) / 2
        is_far = not self.low - margin <= float(value) <= self.high + margin
        limits = f"{self.low:g} to {self.high:g}"
        return f"is far outside training's {limits}, and is clipped; check its units" * is_far


def _key(value: Value) -> str:
    return "" if value is None else category_key(str(value)) or ""


def person_of(record: Record) -> Person:
    return Person(record.age, record.sex, record.covariates)


def encode_covariates(covariates: Sequence[Covariate], people: Sequence[Person]) -> np.ndarray:
    """(record, column of `meta`)."""
    each = [x.encode([person.value(x.name) for person in people]) for x in covariates]
    return np.concatenate(each, axis=1, dtype=np.float32)


def covariate_warnings(
    covariates: Sequence[Covariate], people: Mapping[str, Person]
) -> Iterator[str]:
    """About missing, new and implausible values. With several records, each says whose they are."""
    doubted: dict[tuple[str, str], list[str]] = {}
    for covariate in covariates:
        for name, person in people.items():
            doubt = covariate.doubt(person.value(covariate.name))
            doubted.setdefault((covariate.name, doubt), []).append(name)
    return doubts_in_words(doubted, len(people))


def doubts_in_words(doubted: Mapping[tuple[str, str], list[str]], records: int) -> Iterator[str]:
    """`doubted` has the names of the records for each covariate and doubt."""
    for (covariate, doubt), names in doubted.items():
        if doubt:
            whose = f"in {len(names)} record(s) ({some(names, 3)}), "
            yield f"{whose * (records > 1)}the covariate {covariate} {doubt}"
