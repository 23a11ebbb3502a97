"""Searching the history. A finding matches by whole words: "normal" is not "abnormal".

A result has three texts to search: its `predicted` and its `reviewed` findings, each by code and in
words, and the other `words`. They are case-folded here, because SQLite folds only ASCII.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from ecgjax._spelling import spelling_key
from ecgjax.web._requests import Filter
from ecgjax.web._reviews import NO_FINDING, UNREADABLE, reviewed_labels, with_superclasses
from ecgjax.web._shapes import Model, Result
from ecgjax.web.storage._tables import results


def search_texts(result: Result) -> dict[str, str]:
    model, review = result.model, result.review
    predicted = with_superclasses(result.classes, model) or [NO_FINDING] * result.has_answer
    predicted += [UNREADABLE] * result.is_unreadable
    reviewed = (
        reviewed_labels(result) or [UNREADABLE if review.unreadable else NO_FINDING]
        if review
        else []
    )
    others = [
        result.file,
        result.patient or "",
        *([review.reviewer, review.note] if review else ()),
    ]
    return {
        "predicted": _joined(predicted, model),
        "reviewed": _joined(reviewed, model),
        "words": spelling_key(" ".join(others)),
    }


def conditions(wanted: Filter, models: Sequence[Model]) -> Iterator[Any]:
    if wanted.status:
        yield results.c.status == wanted.status
    if wanted.finding:
        yield _in_findings(f"| {_key(wanted.finding)} |", wanted.found_by)
    known = {
        _key(x) for model in models for name in model.classes for x in (name, model.text_of(name))
    }
    known |= {NO_FINDING, UNREADABLE}
    for term in _terms(spelling_key(wanted.q).split(), known):
        words = (results.c.words.contains(word, autoescape=True) for word in term.split())
        start = " " * term.isascii()  # Chinese has no spaces between its words
        pattern = f"{start}{_key(term)}" + " " * (_key(term) in known)
        yield sa.or_(sa.and_(*words), *([_in_findings(pattern, None)] if _key(term) else ()))


def _key(text: str) -> str:
    return " ".join(spelling_key(text).replace("-", " ").replace("|", " ").split())


def _joined(labels: Iterable[str], model: Model) -> str:
    keys = dict.fromkeys(_key(text) for name in labels for text in (name, model.text_of(name)))
    return "".join(f"| {key} " for key in keys) + "|"


def _in_findings(pattern: str, source: str | None) -> Any:
    columns = {"model": results.c.predicted, "review": results.c.reviewed}
    searched = [columns[source]] if source else columns.values()
    return sa.or_(*(column.contains(pattern, autoescape=True) for column in searched))


def _terms(words: list[str], known: set[str]) -> Iterator[str]:
    """Group a query's words into the longest phrases that occur inside one known finding."""
    findings = " " + " | ".join(known)
    while words:
        count = 1
        while count < len(words) and f" {_key(' '.join(words[: count + 1]))}" in findings:
            count += 1
        yield " ".join(words[:count])
        words = words[count:]
