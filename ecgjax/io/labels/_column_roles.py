"""Telling what the columns of a label table hold."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ecgjax.io.labels._numbers import find_targets
from ecgjax.io.text._csv import Line, cell, whole

_RECORD = re.compile(r"(record(ing)?|file)[ _]?(name|id|path)?|name|id|ecg[ _]?id|path", re.I)
_LABEL = re.compile(r".*label.*|result|dx|class(es)?|diagnos[ie]s", re.I)
_FACTS = {
    "patient": re.compile(r"(patient|subject)[ _]?(id)?", re.I),
    "age": re.compile(r"(patient[ _])?age", re.I),
    "sex": re.compile(r"(patient[ _])?(sex|gender)", re.I),
    "split": re.compile(r"split", re.I),
}
_ORDINALS = ("first", "second", "third")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}


@dataclass(frozen=True)
class Columns:
    record: int
    labels: Sequence[int] = ()
    facts: dict[str, int] = field(default_factory=dict)
    flags: dict[int, str] = field(default_factory=dict)  # one per label, in place of `labels`
    ignored: Sequence[str] = ()  # the titles of other columns beside those
    targets: dict[str, int] = field(default_factory=dict)  # of a regression, in place of labels


def flag(text: str) -> bool | None:
    return _FLAGS.get(whole(text).lower())


def names_records(titles: Sequence[str]) -> bool:
    return len(titles) > 1 and any(map(_RECORD.fullmatch, titles))


def find_columns(
    lines: list[Line], cpsc_numbers: bool, targets: Sequence[str] = ()
) -> tuple[list[Line], Columns]:
    """The lines below any title and header, and what their columns are."""
    for position, (_, head) in enumerate(lines):
        if names_records(head):
            body = [line for line in lines[position + 1 :] if line[1] != head]
            columns = _by_title(head, body, cpsc_numbers)
            if found := find_targets(head, targets):
                columns = Columns(columns.record, facts=columns.facts, targets=found)
            return body, columns
    return lines, Columns(0, range(1, max((len(cells) for _, cells in lines), default=0)))


def _by_title(head: list[str], body: list[Line], cpsc_numbers: bool) -> Columns:
    def matching(pattern: re.Pattern[str]) -> list[int]:
        return [i for i, title in enumerate(head) if pattern.fullmatch(title)]

    records, titled = matching(_RECORD), matching(_LABEL)
    record = min(records, key=lambda i: not head[i].lower().startswith("record"))
    facts = {fact: i for fact, pattern in _FACTS.items() for i in matching(pattern)}
    labels = titled or [i for i, t in enumerate(head) if t and i not in (*records, *facts.values())]

    values = {i: [flag(text) for _, cells in body if (text := cell(cells, i))] for i in labels}
    odd_share = 0 if titled else 0.5
    flags = [i for i in labels if values[i].count(None) <= odd_share * len(values[i])]
    seen = {value for i in flags for value in values[i]}
    may_be_label_1 = titled or cpsc_numbers  # unless a 0 shows otherwise
    if len(flags) > 1 and (False in seen or (True in seen and not may_be_label_1)):
        names = {i: re.sub(r"(?i)^label[ _]", "", head[i]) for i in flags}
        return Columns(record, (), facts, names, [head[i] for i in labels if i not in flags])
    return Columns(record, sorted(labels, key=lambda i: _rank(head[i])), facts)


def _rank(title: str) -> int:
    return next((n for n, word in enumerate(_ORDINALS) if word in title.lower()), len(_ORDINALS))
