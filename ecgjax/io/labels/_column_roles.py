"""Telling what the columns of a label table hold. Where that is in doubt, nothing is guessed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax.io._demographics import parse_sex
from ecgjax.io.labels._databases import layout_of
from ecgjax.io.labels._numbers import EMPTY, UNKNOWN, find_targets
from ecgjax.io.labels._table import Wanted
from ecgjax.io.text._csv import Line, cell, whole

_RECORD = re.compile(
    r"(record(ing)?|file)[ _]?(name|id|path)?|name|id|(ecg|exam|study)[ _]?(id|name)|path", re.I
)
_LABEL = re.compile(r".*label.*|result|dx|class(es)?|diagnos[ie]s", re.I)
_ABOUT_LABELS = re.compile(
    r".*(labell?e[rd]|(^|[ _])(n|num|date|time|conf\w*|prob\w*|score|source|count)\b)", re.I
)
_FACTS = {
    "patient": re.compile(r"(patient|subject)[ _]?(id)?", re.I),
    "age": re.compile(r"(patient[ _]?)?age([ _(]+(in[ _])?(y|yrs|years)\)?)?", re.I),
    "sex": re.compile(r"(patient[ _]?)?(sex|gender)", re.I),
    "is_male": re.compile(r"(is[ _]?)?male", re.I),
    "split": re.compile(r"split", re.I),
}
_ORDINALS = ("first", "second", "third")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}
_FLAGS |= {"falsch": False, "wahr": True, "faux": False, "vrai": True}  # as Excel translates them
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")
_SAMPLED = 5000  # lines


def labels_in(text: str) -> list[str]:
    """Those of one cell."""
    if text.startswith("[") and text.endswith("]"):  # a list, as pandas writes one
        text = re.sub("['\"]", "", text[1:-1])
    parts = text.split() if re.fullmatch(r"[\d ]+", text) else re.split("[,;|]", text)
    return [whole(part.strip()) for part in parts if part.strip().lower() not in EMPTY]


@dataclass(frozen=True)
class Columns:
    record: int
    labels: Sequence[int] = ()
    facts: dict[str, int] = field(default_factory=dict)
    flags: dict[int, str] = field(default_factory=dict)  # one per label, in place of `labels`
    ignored: Sequence[str] = ()  # the titles of other columns beside those
    targets: dict[str, int] = field(default_factory=dict)  # of a regression, in place of labels
    split: Callable[[str], list[str]] = labels_in
    doubt: str = ""  # why there are no `labels`


@dataclass(frozen=True)
class _Column:
    index: int
    title: str
    texts: list[str]  # of its cells that are filled
    rows: int

    @property
    def labels(self) -> set[str]:
        return {label.casefold() for text in set(self.texts) for label in labels_in(text)}

    @property
    def is_numeric(self) -> bool:
        """SNOMED codes are names."""
        numbers = (_NUMBER.fullmatch(t) and not re.fullmatch(r"[\d,]{6,}", t) for t in self.texts)
        return 2 * sum(map(bool, numbers)) > len(self.texts)

    @property
    def is_measured(self) -> bool:
        """Fractions, or another number in nearly every row, as no classes are."""
        has_fractions = any("." in whole(text) for text in self.texts)
        return self.is_numeric and (has_fractions or self.is_varied)

    @property
    def is_varied(self) -> bool:
        return len(self.labels) > max(9, 0.6 * self.rows) or (
            self.is_numeric
            and len(self.labels) > max(12, 0.1 * self.rows)
            and not self.labels & {*"012"}
        )

    def holds_flags(self, odd_share: float = 0.0) -> bool:
        odd = sum(flag(text) is None and text.lower() not in UNKNOWN for text in self.texts)
        return odd <= odd_share * len(self.texts)


def flag(text: str) -> bool | None:
    return _FLAGS.get(whole(text).lower())


def fact_titled(title: str) -> str | None:
    """What a column of that title says about the patient, if anything."""
    fact = next((fact for fact, pattern in _FACTS.items() if pattern.fullmatch(title)), None)
    return "sex" if fact == "is_male" else fact


def names_records(titles: Sequence[str]) -> bool:
    return len(titles) > 1 and any(map(_RECORD.fullmatch, titles))


def find_columns(lines: list[Line], wanted: Wanted) -> tuple[list[Line], Columns]:
    """The lines below any title and header, and what their columns are."""
    place = next((i for i, (_, cells) in enumerate(lines) if names_records(cells)), None)
    if place is None:
        place = next((i for i, (_, cells) in enumerate(lines[:9]) if _is_header(cells)), None)
    if place is None:
        width = max((len(cells) for _, cells in lines), default=0)
        head, body, roles = [str(n + 1) for n in range(width)], lines, Columns(0)
        records = [0]
    else:
        head = lines[place][1]
        body = [line for line in lines[place + 1 :] if line[1] != head]
        facts = {fact: i for fact, own in _FACTS.items() for i in _matching(own, head)}
        records = _matching(_RECORD, head) or [next(i for i, t in enumerate(head) if t)]
        roles = Columns(min(records, key=lambda i: _record_rank(head[i])), facts=facts)
        if found := find_targets(head, wanted.targets):
            return body, replace(roles, targets=found)

    def column(index: int) -> _Column:
        texts = (cell(cells, index) for _, cells in body[:: len(body) // _SAMPLED + 1])
        filled = [text for text in texts if text.lower() not in EMPTY]
        return _Column(index, head[index], filled, min(len(body), _SAMPLED))

    layout = layout_of(head)
    if wanted.columns:
        chosen = [column(_place_of(name, head)) for name in wanted.columns]
    elif layout:
        chosen = list(map(column, _matching(re.compile(layout.labels or "$^", re.I), head)))
    else:
        rest = [
            column(i)
            for i, t in enumerate(head)
            if t and i not in (*records, *roles.facts.values())
        ]
        return body, _guessed(roles, rest, wanted, has_titles=place is not None)
    if layout and layout.split and all(re.fullmatch(layout.labels, c.title, re.I) for c in chosen):
        return body, replace(roles, labels=[c.index for c in chosen], split=layout.split)
    are_words = any(not text.isdecimal() for own in chosen for text in map(whole, own.texts))
    if (
        chosen
        and all(own.holds_flags() for own in chosen)
        and (len(chosen) > 1 or (are_words and wanted.known))
    ):
        return body, _as_flags(roles, chosen, ())
    return body, replace(roles, labels=[own.index for own in chosen])


def _guessed(roles: Columns, rest: list[_Column], wanted: Wanted, has_titles: bool) -> Columns:
    titled = [c for c in rest if _LABEL.fullmatch(c.title) and not _ABOUT_LABELS.match(c.title)]
    possible = titled or rest
    flags = [own for own in possible if has_titles and own.holds_flags(0 if titled else 0.5)]
    seen = {flag(text) for own in flags for text in own.texts}
    may_be_label_1 = titled or wanted.cpsc_numbers  # unless a 0 shows otherwise
    others = [own for own in possible if own not in flags]
    if len(flags) > 1 and (False in seen or (True in seen and not may_be_label_1)):
        is_named = any(own.title.casefold() in wanted.known for own in flags)
        rivals = [
            c for c in others if c.is_numeric or (2 * len(c.texts) > c.rows > 2 * len(c.labels))
        ]
        if is_named or not rivals:
            return _as_flags(roles, flags, [own.title for own in others])
        if named := [
            own.index for own in others if own.labels & wanted.known and not own.is_numeric
        ]:
            return replace(roles, labels=named)
    else:
        filled = [own for own in possible if own.texts]
        if wanted.cpsc_numbers and not has_titles and all(map(_are_cpsc, filled)):
            return replace(roles, labels=[own.index for own in possible])
        if wanted.known and not _are_labels(filled, bool(titled), has_titles):
            filled = [own for own in filled if own.labels & wanted.known] or filled
        if _are_labels(filled, bool(titled), has_titles) or all(
            c.labels & wanted.known for c in filled
        ):
            kept = [c for c in possible if c in filled or not c.texts]
            return replace(
                roles, labels=[c.index for c in sorted(kept, key=lambda c: _rank(c.title))]
            )
    titles = some([own.title for own in possible], 12)
    return replace(
        roles,
        doubt=f"it is not clear which of its columns ({titles}) hold the labels; name them with "
        "--label-column",
    )


def _are_labels(columns: list[_Column], are_titled: bool, has_titles: bool) -> bool:
    """One column of classes, or several that are plainly of one kind, as dx1 and dx2 are."""
    if any(own.is_measured or (own.is_varied and has_titles and not are_titled) for own in columns):
        return (
            are_titled and len(columns) == 1 and not any("." in whole(t) for t in columns[0].texts)
        )
    if len(columns) < 2 or (are_titled and len({own.is_numeric for own in columns}) == 1):
        return True
    if len({own.is_numeric for own in columns}) > 1:
        return False
    first, *others = columns
    if has_titles:
        stems = {
            re.sub(rf"(?i)[\d\W_]|{'|'.join(_ORDINALS)}|primary|ary", "", c.title) for c in columns
        }
        return len(stems) == 1 or all(own.labels & first.labels for own in others)
    are_sexes = any(
        len(c.texts) == c.rows and all(map(parse_sex, c.texts)) and not c.is_numeric
        for c in columns
    )
    are_apart = first.is_numeric and any(
        len(c.texts) == c.rows > 5 and not c.labels & first.labels for c in others
    )
    return not are_sexes and not are_apart


def _are_cpsc(column: _Column) -> bool:
    """Any number but CPSC2018's is refused with its line, so only words could be misread."""
    return all(text[0].isdecimal() for text in column.texts)


def _as_flags(roles: Columns, flags: Sequence[_Column], ignored: Sequence[str]) -> Columns:
    names = {own.index: re.sub(r"(?i)^label[ _]", "", own.title) for own in flags}
    return replace(roles, flags=names, ignored=ignored)


def _is_header(cells: Sequence[str]) -> bool:
    """One that names its records in a way that we do not know."""
    patterns = (_LABEL, _FACTS["age"], _FACTS["sex"], _FACTS["patient"])
    return any(
        own.fullmatch(title) for own in patterns for title in cells[1:] if title[-1:].isalpha()
    )


def _matching(pattern: re.Pattern[str], head: Sequence[str]) -> list[int]:
    return [index for index, title in enumerate(head) if title and pattern.fullmatch(title)]


def _place_of(name: str, head: Sequence[str]) -> int:
    titles = [title.casefold() for title in head]
    if name.casefold() in titles:
        return titles.index(name.casefold())
    if name.isdecimal() and 0 < int(name) <= len(head):
        return int(name) - 1
    raise EcgjaxError(f"has no column '{name}' for --label-column; {suggest(name, head)}")


def _record_rank(title: str) -> tuple[bool, bool]:
    """An exam's or a study's id names the file only if no other column does."""
    return not title.lower().startswith("record"), title.lower().startswith(("exam", "study"))


def _rank(title: str) -> int:
    return next((n for n, word in enumerate(_ORDINALS) if word in title.lower()), len(_ORDINALS))
