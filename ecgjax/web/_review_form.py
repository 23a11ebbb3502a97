"""The review form beside a trace: what it shows at first, and what a submitted one asks for."""

from typing import Any

from werkzeug.datastructures import MultiDict

from ecgjax._errors import EcgjaxError
from ecgjax.config._validation import validate
from ecgjax.web._requests import NewReview
from ecgjax.web._reviews import NO_FINDING, UNREADABLE, reviewed_labels
from ecgjax.web._shapes import Result

Form = MultiDict[str, str]


def initial_form(result: Result, reviewer: str) -> Form:
    """The stored review. The prediction is never ticked, as that would lead the reviewer."""
    form: Form = MultiDict({"patient": result.patient or "", "reviewer": reviewer})
    if review := result.review:
        labels = result.model.specific(reviewed_labels(result))
        form.setlist("labels", labels or [UNREADABLE if review.unreadable else NO_FINDING])
        form["note"] = review.note
    return form


def model_labels(result: Result) -> list[str]:
    """What agreeing with the model amounts to. Nothing, if its prediction is withheld."""
    if result.is_unreadable:
        return [UNREADABLE]
    return result.model.specific(result.classes) or [NO_FINDING] * result.has_answer


def submitted_labels(form: Form, result: Result) -> list[str]:
    ticked, typed = form.getlist("labels"), form.get("other", "").strip()
    if not result.model.multilabel:  # a radio button cannot be cleared
        given = [typed] if typed else ticked
    else:
        given = [*ticked, *filter(None, map(str.strip, typed.split(";")))]
    if form.get("action") != "agree":
        return given
    unchanged = initial_form(result, "").getlist("labels")
    return model_labels(result) if set(given) in (set(), set(unchanged)) else given


def submitted_review(form: Form, result: Result) -> NewReview:
    if not (labels := submitted_labels(form, result)):
        raise EcgjaxError("nothing is ticked; tick the findings, or no finding, or unreadable")
    if form.get("action") == "agree" and set(labels) != set(model_labels(result)):
        raise EcgjaxError("your ticks differ from the model's findings; save them, or clear them")
    keys = "reviewer", "note", "patient", "revision"
    values: dict[str, Any] = {key: form[key] for key in keys if key in form}
    return validate(NewReview, values | {"labels": labels}, "the review")
