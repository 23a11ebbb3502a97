"""The rules of a review: one name for each class, implied superclasses, and the status."""

from collections.abc import Iterable
from datetime import datetime

from ecgjax._errors import EcgjaxError, some
from ecgjax._spelling import spelling_key
from ecgjax.io.labels._column_roles import labels_in
from ecgjax.io.labels._numbers import UNKNOWN
from ecgjax.web._requests import NewReview, Status
from ecgjax.web._shapes import Model, Result, Review

NO_FINDING, UNREADABLE = "no finding", "unreadable"


def checked_review(new: NewReview, result: Result, time: datetime) -> Review:
    """The review to store. "No finding" and "unreadable" may be written as labels too."""
    model = result.model
    named = _as_classes(new.labels, model)
    choices = {spelling_key(x) for x in named if x not in model.classes} & {NO_FINDING, UNREADABLE}
    labels = [x for x in named if x in model.classes or spelling_key(x) not in choices]
    choices |= {UNREADABLE} if new.unreadable else set()
    if choices and len(labels) + len(choices) > 1:
        given = some([*sorted(choices), *map(model.text_of, labels)])
        raise EcgjaxError(f"'{min(choices)}' must stand alone, and the review has {given}")
    for label in labels:
        if label not in model.classes and (labels_in(label) != [label] or label.lower() in UNKNOWN):
            raise EcgjaxError(
                f"'{label}' cannot be a label, as a label table would read it as none or several; "
                "choose another name, without , ; or |"
            )
    if not model.multilabel and len(labels) != 1 and UNREADABLE not in choices:
        raise EcgjaxError(
            f"this model gives one class, and the review has {some(labels) or 'none'}; choose one"
        )
    return Review(
        labels=with_superclasses(labels, model),
        unreadable=UNREADABLE in choices,
        reviewer=new.reviewer,
        note=new.note,
        patient=result.patient if new.patient is None else new.patient or None,
        reviewed_at=time,
    )


def status_of(review: Review | None, result: Result) -> Status:
    if not review or review.unreadable:
        return "unreadable" if review else "waiting"
    agrees = set(review.labels) == set(with_superclasses(result.classes, result.model))
    return "confirmed" if agrees and result.has_answer else "corrected"


def reviewed_labels(result: Result) -> list[str]:
    """By today's rules, since an earlier release stored a class's words as a label of their own."""
    labels = result.review.labels if result.review else ()
    return with_superclasses(_as_classes(labels, result.model), result.model)


def with_superclasses(labels: Iterable[str], model: Model) -> list[str]:
    given = list(labels)
    return list(dict.fromkeys([*given, *model.implied_by(given)]))


def _as_classes(labels: Iterable[str], model: Model) -> list[str]:
    """Each label once, as the class that it names by its code or in words, if it names one."""
    spellings = {spelling_key(model.text_of(name)): name for name in model.classes}
    spellings |= {spelling_key(name): name for name in model.classes}
    keyed = ((spelling_key(label), label) for label in labels)
    named = (spellings.setdefault(key, " ".join(label.split())) for key, label in keyed if key)
    return list(dict.fromkeys(named))
