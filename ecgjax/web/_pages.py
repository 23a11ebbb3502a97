"""The HTML pages. All but the live monitor work without JavaScript."""

import re
from typing import Any

from flask import Blueprint, flash, redirect, render_template, request, session, url_for
from flask.typing import ResponseReturnValue

from ecgjax._errors import EcgjaxError
from ecgjax.io.formats._detection import NAMES
from ecgjax.measurement._measure import TITLES, measure
from ecgjax.plot._paper import SHOWN_S
from ecgjax.web._catalogue import catalogue
from ecgjax.web._platform import parse_fields, platform
from ecgjax.web._refusal import Refusal, as_refusal, wants_json
from ecgjax.web._requests import Paging, Revision, Search, Start, Upload
from ecgjax.web._review_form import initial_form, model_labels, submitted_labels, submitted_review
from ecgjax.web._shapes import Result
from ecgjax.web._sheets import Sheets
from ecgjax.web._trace import record_of, shown_start_s

pages = Blueprint("pages", __name__)

_MIN_REPORT_S = 20  # a record this long is offered a beat report


def _redirect_to(endpoint: str, **values: object) -> ResponseReturnValue:
    return redirect(url_for(endpoint, **values), 303)  # type: ignore[arg-type]


@pages.get("/")
def upload(refusal: Refusal | None = None) -> str:
    model, settings = platform().served.classifier_model, platform().settings
    error = refusal and refusal.body
    return render_template("upload.html", model=model, limits=settings, formats=NAMES, error=error)


@pages.post("/")
def add_upload() -> ResponseReturnValue:
    try:
        added = platform().add_upload(parse_fields(Upload, request.form, "the form"))
    except EcgjaxError as error:
        if wants_json():  # the page's script shows it, and the files stay chosen
            raise
        refusal = as_refusal(error)
        return upload(refusal), refusal.status
    return _redirect_to(
        ".result" if isinstance(added, Result) else "holter.analysis", number=added.id
    )


@pages.post("/sample")
def add_sample() -> ResponseReturnValue:
    return _redirect_to(".result", number=platform().add_sample().id)


@pages.get("/results/<id:number>")
def result(number: int, refusal: Refusal | None = None) -> str:
    """After a refused review, the form has what was submitted."""
    stored, values = _result_context(number)
    form = request.form if refusal else initial_form(stored, session.get("reviewer", ""))
    return render_template(
        "result.html",
        **values,
        refusal=refusal,
        form=form,
        ticked=form.getlist("labels")
        if form.get("action") != "agree"
        else submitted_labels(form, stored),
        submitted=submitted_labels(form, stored),
        agreed=model_labels(stored),
        implied={stored.model.text_of(name): x for name, x in stored.model.superclasses.items()},
        following=platform().results.next_waiting(number),
        is_long=stored.record.duration_s >= _MIN_REPORT_S and stored.record.fs >= 50,
    )


@pages.get("/results/<id:number>/print")
def print_layout(number: int) -> str:
    return render_template("print.html", **_result_context(number)[1])


def _result_context(number: int) -> tuple[Result, dict[str, Any]]:
    """A result and its template variables. An old one without measurements is measured, unsaved."""
    stored = platform().results.get(number)
    record = record_of(stored, platform().results.trace(number))
    start_s = shown_start_s(stored, parse_fields(Start, request.args, "the address").start_s)
    return stored, {
        "result": stored,
        "start_s": start_s,
        "page_s": SHOWN_S,
        "measured": stored.measurement.model_dump()
        if stored.measurement
        else measure(record).to_dict(),
        "titles": TITLES,
        "sheets": Sheets(record, start_s),
    }


@pages.post("/results/<id:number>")
def add_review(number: int) -> ResponseReturnValue:
    results, form, action = platform().results, request.form, request.form.get("action")
    stored = results.get(number)
    try:
        if action == "withdraw":
            seen = parse_fields(Revision, {"revision": form.get("revision", "")}, "the review")
            results.withdraw(number, seen.revision)
            flash("The review is withdrawn.")
            return _redirect_to(".result", number=number)
        reviewed = results.review(number, new := submitted_review(form, stored))
    except EcgjaxError as error:
        return result(number, as_refusal(error)), as_refusal(error).status
    session["reviewer"] = new.reviewer
    if action not in ("next", "agree"):
        flash(f"The result is {reviewed.status}.")
        return _redirect_to(".result", number=number)
    following = results.next_waiting(number)
    flash(f"{reviewed.file} is {reviewed.status}." + " No other result waits." * (not following))
    return _redirect_to(".result", number=following) if following else _redirect_to(".review")


@pages.get("/history")
def history() -> ResponseReturnValue:
    search = parse_fields(Search, request.args, "the address")
    listing, filters = platform().results.page(search), search.model_dump(exclude_defaults=True)
    if search.page > max(listing.pages, 1):  # as after deleting the last page's rows
        return _redirect_to(".history", **filters | {"page": max(listing.pages, 1)})
    model = platform().served.classifier_model
    return render_template(
        "history.html", listing=listing, search=search, filters=filters, model=model
    )


@pages.post("/history")
def delete_results() -> ResponseReturnValue:
    numbers = [int(text) for text in request.form.getlist("id") if re.fullmatch(r"\d{1,9}", text)]
    filters = parse_fields(Search, request.args, "the address").model_dump(exclude_defaults=True)
    count = platform().results.delete(numbers)
    flash(f"Deleted {count} result{'s' * (count != 1)}." if numbers else "No result was ticked.")
    return _redirect_to(".history", **filters)


@pages.get("/review")
def review() -> str:
    search = Search(
        status="waiting", **parse_fields(Paging, request.args, "the address").model_dump()
    )
    listing = platform().results.page(search, oldest_first=True)
    counts, multilabel = platform().results.counts(), platform().served.classifier_model.multilabel
    return render_template("review.html", listing=listing, counts=counts, multilabel=multilabel)


@pages.get("/monitor")
def streams() -> str:
    listing = platform().streams.page(parse_fields(Paging, request.args, "the address"))
    return render_template("streams.html", listing=listing)


@pages.get("/monitor/<id:number>")
def stream(number: int) -> str:
    return render_template("stream.html", stream=platform().streams.get(number))


@pages.post("/monitor/<id:number>/delete")
def delete_stream(number: int) -> ResponseReturnValue:
    platform().streams.delete(number)
    flash(f"Deleted stream {number}.")
    return _redirect_to(".streams")


@pages.get("/databases")
def databases() -> str:
    return render_template("databases.html", entries=catalogue())
