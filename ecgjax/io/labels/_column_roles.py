"""Detecting the role of each column of a label table. Ambiguous columns are never guessed."""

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
_LABEL_METADATA = re.compile(
    r".*(labell?e[rd]|(^|[ _])(n|num|date|time|conf\w*|prob\w*|score|source|count)\b)", re.I
)
_METADATA = {
    "patient": re.compile(r"(patient|subject)[ _]?(id)?", re.I),
    "age": re.compile(r"(patient[ _]?)?age([ _(]+(in[ _])?(y|yrs|years)\)?)?", re.I),
    "sex": re.compile(r"(patient[ _]?)?(sex|gender)", re.I),
    "is_male": re.compile(r"(is[ _]?)?male", re.I),
    "split": re.compile(r"split", re.I),
}
_COHORT_PATIENT = re.compile(
    r"(patient|pat|subject|person|participant)[ _.]?(id|key|no|number)|mrn|pid", re.I
)
UNCLEAR = "it is not clear which of its columns"
_ORDINALS = ("first", "second", "third")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}
_FLAGS |= {"falsch": False, "wahr": True, "faux": False, "vrai": True}  # as Excel translates them
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")
_SAMPLED_LINES = 5000  # lines


def labels_in(text: str) -> list[str]:
    """Split one cell into its labels."""
    if text.startswith("[") and text.endswith("]"):  # a list, as pandas writes one
        text = re.sub("['\"]", "", text[1:-1])
    parts = text.split() if re.fullmatch(r"[\d ]+", text) else re.split("[,;|]", text)
    return [whole(part.strip()) for part in parts if part.strip().lower() not in EMPTY]


@dataclass(frozen=True)
class Columns:
    record: int
    labels: Sequence[int] = ()
    facts: dict[str, int] = field(default_factory=dict)
    flags: dict[int, str] = field(default_factory=dict)  # a 0/1 column per label, not `labels`
    ignored: Sequence[str] = ()  # the titles of the other columns, when `flags` are used
    targets: dict[str, int] = field(default_factory=dict)  # regression targets, in place of labels
    split: Callable[[str], list[str]] = labels_in
    doubt: str = ""  # why the label columns are ambiguous, if they are
    titles: Sequence[str] = ()


@dataclass(frozen=True)
class _Column:
    index: int
    title: str
    texts: list[str]  # its non-empty cells
    rows: int

    @property
    def labels(self) -> set[str]:
        return {label.casefold() for text in set(self.texts) for label in labels_in(text)}

    @property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. SNOMED codes count as names, not numbers."""
        numbers = (_NUMBER.fullmatch(t) and not re.fullmatch(r"[\d,]{6,}", t) for t in self.texts)
        return 2 * sum(map(bool, numbers)) > len(self.texts)

    @property
    def is_measured(self) -> bool:
        """Whether the column looks like a measurement: fractions, or mostly distinct numbers."""
        has_fractions = any("." in whole(text) for text in self.texts)
        return self.is_numeric and (has_fractions or self.is_varied)

    @property
    def is_varied(self) -> bool:
        return len(self.labels) > max(9, 0.6 * self.rows) or (
            self.is_numeric
            and len(self.labels) > max(12, 0.1 * self.rows)
            and not self.labels & {*"012"}
        )

    def holds_flags(self, max_invalid: float = 0.0) -> bool:
        invalid = sum(flag(text) is None and text.lower() not in UNKNOWN for text in self.texts)
        return invalid <= max_invalid * len(self.texts)


def flag(text: str) -> bool | None:
    return _FLAGS.get(whole(text).lower())


def fact_titled(title: str) -> str | None:
    """The metadata field (patient, age, sex or split) that a column title names, if any."""
    fact = next((fact for fact, pattern in _METADATA.items() if pattern.fullmatch(title)), None)
    return "sex" if fact == "is_male" else fact


def names_records(titles: Sequence[str]) -> bool:
    return len(titles) > 1 and any(map(_RECORD.fullmatch, titles))


def find_columns(lines: list[Line], wanted: Wanted) -> tuple[list[Line], Columns]:
    """Return the data lines below any title and header, and the roles of the columns."""
    header_at = next((i for i, (_, cells) in enumerate(lines) if names_records(cells)), None)
    if header_at is None:
        named = {title.casefold() for title in (*wanted.outcomes, *wanted.others)}
        headers = (_is_header(x) or named & {*map(str.casefold, x[1:])} for _, x in lines[:9])
        header_at = next((i for i, is_header in enumerate(headers) if is_header), None)
    if header_at is None:
        width = max((len(cells) for _, cells in lines), default=0)
        head, body, roles = [str(n + 1) for n in range(width)], lines, Columns(0)
        records = [0]
    else:
        head = lines[header_at][1]
        body = [line for line in lines[header_at + 1 :] if line[1] != head]
        facts = {fact: i for fact, pattern in _METADATA.items() for i in _matching(pattern, head)}
        if layout := layout_of(head):
            facts |= {fact: _column_index(title, head) for fact, title in layout.facts.items()}
        records = _matching(_RECORD, head) or [next(i for i, t in enumerate(head) if t)]
        roles = Columns(min(records, key=lambda i: _record_rank(head[i])), facts=facts, titles=head)
        if wanted.outcomes and (patients := _matching(_COHORT_PATIENT, head)):
            facts.setdefault("patient", patients[0])
        if targets := find_targets(head, wanted.targets):
            return body, replace(roles, targets=targets)
    if wanted.outcomes:
        return body, roles

    def column(index: int) -> _Column:
        texts = (cell(cells, index) for _, cells in body[:: len(body) // _SAMPLED_LINES + 1])
        filled = [text for text in texts if text.lower() not in EMPTY]
        return _Column(index, head[index], filled, min(len(body), _SAMPLED_LINES))

    layout = layout_of(head)
    if wanted.columns:
        chosen = [column(_column_index(name, head)) for name in wanted.columns]
    elif layout:
        chosen = list(map(column, _matching(re.compile(layout.labels or "$^", re.I), head)))
    else:
        others = set(map(str.casefold, wanted.others))
        rest = [
            column(i)
            for i, t in enumerate(head)
            if t and t.casefold() not in others and i not in (*records, *roles.facts.values())
        ]
        return body, _infer(roles, rest, wanted, has_titles=header_at is not None)
    if layout and layout.split and all(re.fullmatch(layout.labels, c.title, re.I) for c in chosen):
        return body, replace(roles, labels=[c.index for c in chosen], split=layout.split)
    are_words = any(not text.isdecimal() for c in chosen for text in map(whole, c.texts))
    if (
        chosen
        and all(c.holds_flags() for c in chosen)
        and (len(chosen) > 1 or (are_words and wanted.known))
    ):
        return body, _as_flags(roles, chosen, ())
    return body, replace(roles, labels=[c.index for c in chosen])


def _infer(roles: Columns, rest: list[_Column], wanted: Wanted, has_titles: bool) -> Columns:
    titled = [c for c in rest if _LABEL.fullmatch(c.title) and not _LABEL_METADATA.match(c.title)]
    possible = titled or rest
    flags = [c for c in possible if has_titles and c.holds_flags(0 if titled else 0.5)]
    seen = {flag(text) for c in flags for text in c.texts}
    may_be_label_1 = titled or wanted.cpsc_numbers  # unless a 0 shows otherwise
    others = [c for c in possible if c not in flags]
    if len(flags) > 1 and (False in seen or (True in seen and not may_be_label_1)):
        is_named = any(c.title.casefold() in wanted.known for c in flags)
        rivals = [
            c for c in others if c.is_numeric or (2 * len(c.texts) > c.rows > 2 * len(c.labels))
        ]
        if is_named or not rivals:
            return _as_flags(roles, flags, [c.title for c in others])
        if named := [c.index for c in others if c.labels & wanted.known and not c.is_numeric]:
            return replace(roles, labels=named)
    else:
        filled = [c for c in possible if c.texts]
        if wanted.cpsc_numbers and not has_titles and all(map(_are_cpsc, filled)):
            return replace(roles, labels=[c.index for c in possible])
        if wanted.known and not _are_labels(filled, bool(titled), has_titles):
            filled = [c for c in filled if c.labels & wanted.known] or filled
        if _are_labels(filled, bool(titled), has_titles) or all(
            c.labels & wanted.known for c in filled
        ):
            chosen = [c for c in possible if c in filled or not c.texts]
            return replace(
                roles, labels=[c.index for c in sorted(chosen, key=lambda c: _rank(c.title))]
            )
    titles = some([c.title for c in possible], 12)
    return replace(
        roles,
        doubt=f"{UNCLEAR} ({titles}) hold the labels; name them with --label-column",
    )


def _are_labels(columns: list[_Column], are_titled: bool, has_titles: bool) -> bool:
    """Whether `columns` hold labels: one of classes, or several of one kind, like dx1 and dx2."""
    if any(c.is_measured or (c.is_varied and has_titles and not are_titled) for c in columns):
        return (
            are_titled and len(columns) == 1 and not any("." in whole(t) for t in columns[0].texts)
        )
    if len(columns) < 2 or (are_titled and len({c.is_numeric for c in columns}) == 1):
        return True
    if len({c.is_numeric for c in columns}) > 1:
        return False
    first, *others = columns
    if has_titles:
        stems = {
            re.sub(rf"(?i)[\d\W_]|{'|'.join(_ORDINALS)}|primary|ary", "", c.title) for c in columns
        }
        return len(stems) == 1 or all(c.labels & first.labels for c in others)
    are_sexes = any(
        len(c.texts) == c.rows and all(map(parse_sex, c.texts)) and not c.is_numeric
        for c in columns
    )
    are_apart = first.is_numeric and any(
        len(c.texts) == c.rows > 5 and not c.labels & first.labels for c in others
    )
    return not are_sexes and not are_apart


def _are_cpsc(column: _Column) -> bool:
    """Whether all cells start with a digit. Non-CPSC2018 numbers fail later, with their line."""
    return all(text[0].isdecimal() for text in column.texts)


def _as_flags(roles: Columns, flags: Sequence[_Column], ignored: Sequence[str]) -> Columns:
    names = {column.index: re.sub(r"(?i)^label[ _]", "", column.title) for column in flags}
    return replace(roles, flags=names, ignored=ignored)


def _is_header(cells: Sequence[str]) -> bool:
    """Whether a line is a header, though no title in it is a known name for the record column."""
    patterns = (_LABEL, _METADATA["age"], _METADATA["sex"], _METADATA["patient"])
    return any(p.fullmatch(title) for p in patterns for title in cells[1:] if title[-1:].isalpha())


def _matching(pattern: re.Pattern[str], head: Sequence[str]) -> list[int]:
    return [index for index, title in enumerate(head) if title and pattern.fullmatch(title)]


def _column_index(name: str, head: Sequence[str]) -> int:
    titles = [title.casefold() for title in head]
    if name.casefold() in titles:
        return titles.index(name.casefold())
    if name.isdecimal() and 0 < int(name) <= len(head):
        return int(name) - 1
    raise EcgjaxError(f"has no column '{name}' for --label-column; {suggest(name, head)}")


def _record_rank(title: str) -> tuple[bool, bool]:
    """A sort key for record columns. An exam or study id is used only if there is no other."""
    return not title.lower().startswith("record"), title.lower().startswith(("exam", "study"))


def _rank(title: str) -> int:
    return next((n for n, word in enumerate(_ORDINALS) if word in title.lower()), len(_ORDINALS))
