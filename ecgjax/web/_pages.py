"""The HTML pages. All but the live monitor work without JavaScript."""

import re
from functools import partial
from typing import Any

from flask import Blueprint, flash, redirect, render_template, request, session, url_for
from flask.typing import ResponseReturnValue

from ecgjax._errors import EcgjaxError
from ecgjax.config._validation import validate
from ecgjax.holter._analysis_report import render_analysis
from ecgjax.io.formats._detection import NAMES
from ecgjax.measurement._measure import TITLES, measure
from ecgjax.plot._paper import SHOWN_S
from ecgjax.web._catalogue import catalogue
from ecgjax.web._guards import POLICY
from ecgjax.web._platform import parse_fields, platform
from ecgjax.web._refusal import Refusal, as_refusal, wants_json
from ecgjax.web._shapes import NewReview, Paging, Result, Search, Start, Upload
from ecgjax.web._trace import draw_sheet, drawing, record_of, shown_start_s

pages = Blueprint("pages", __name__)

_MIN_REPORT_S = 20  # a record this long is offered a beat report
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)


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
        result = platform().add_upload(parse_fields(Upload, request.form, "the form"))
    except EcgjaxError as error:
        if wants_json():  # the page's script shows it, and the files stay chosen
            raise
        refusal = as_refusal(error)
        return upload(refusal), refusal.status
    return _redirect_to(".result", number=result.id)


@pages.post("/sample")
def add_sample() -> ResponseReturnValue:
    return _redirect_to(".result", number=platform().add_sample().id)


@pages.get("/results/<id:number>")
def result(number: int, error: str = "") -> str:
    stored, values = _result_context(number)
    waiting = platform().results.page(Search(status="waiting", per_page=2), oldest_first=True)
    following = next((other for other in waiting.results if other.id != number), None)
    is_long = stored.record.duration_s >= _MIN_REPORT_S and stored.record.fs >= 50
    return render_template(
        "result.html", **values, error=error, following=following, is_long=is_long
    )


@pages.get("/results/<id:number>/print")
def print_layout(number: int) -> str:
    return render_template("print.html", **_result_context(number)[1])


@pages.get("/results/<id:number>/report")
def beat_report(number: int) -> ResponseReturnValue:
    results = platform().results
    analysis = platform().served.monitor.analysis(
        record_of(results.get(number), results.trace(number))
    )
    with drawing:
        return render_analysis(analysis), {POLICY: _REPORT_POLICY}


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
        "sheet": partial(draw_sheet, record, start_s),
    }


@pages.post("/results/<id:number>")
def add_review(number: int) -> ResponseReturnValue:
    form = request.form
    values: dict[str, object] = {k: form[k] for k in ("reviewer", "note", "patient") if k in form}
    ticked, typed = form.getlist("labels"), form.get("other", "").strip()
    if platform().results.get(number).model.multilabel:
        values["labels"] = [*ticked, *typed.split(";")]
    else:  # a radio button cannot be cleared
        values["labels"] = [typed] if typed else ticked
    try:
        reviewed = platform().results.review(number, validate(NewReview, values, "the review"))
    except EcgjaxError as error:
        return result(number, str(error)), as_refusal(error).status
    session["reviewer"] = reviewed.review and reviewed.review.reviewer
    flash(f"The result is {reviewed.status}.")
    return _redirect_to(".result", number=number)


@pages.get("/history")
def history() -> ResponseReturnValue:
    search = parse_fields(Search, request.args, "the address")
    listing, filters = platform().results.page(search), search.model_dump(exclude_defaults=True)
    if search.page > max(listing.pages, 1):  # as after deleting the last page's rows
        return _redirect_to(".history", **filters | {"page": max(listing.pages, 1)})
    return render_template("history.html", listing=listing, search=search, filters=filters)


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
