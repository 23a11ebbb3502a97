"""The pages. All but the live monitor work without JavaScript."""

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
from ecgjax.web._platform import filled_in, platform
from ecgjax.web._refusal import Refusal, as_refusal, wants_json
from ecgjax.web._shapes import NewReview, Paging, Result, Search, Start, Upload
from ecgjax.web._trace import draw_sheet, drawing, record_of, shown_start_s

pages = Blueprint("pages", __name__)

_LONG_S = 20  # from which a record is offered a report of its beats
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)


def _see(endpoint: str, **values: object) -> ResponseReturnValue:
    return redirect(url_for(endpoint, **values), 303)  # type: ignore[arg-type]


@pages.get("/")
def upload(refusal: Refusal | None = None) -> str:
    model, settings = platform().served.classifier_model, platform().settings
    error = refusal and refusal.body
    return render_template("upload.html", model=model, limits=settings, formats=NAMES, error=error)


@pages.post("/")
def add_upload() -> ResponseReturnValue:
    try:
        result = platform().add_upload(filled_in(Upload, request.form, "the form"))
    except EcgjaxError as error:
        if wants_json():  # the page's script shows it, and the files stay chosen
            raise
        refusal = as_refusal(error)
        return upload(refusal), refusal.status
    return _see(".result", number=result.id)


@pages.post("/sample")
def add_sample() -> ResponseReturnValue:
    return _see(".result", number=platform().add_sample().id)


@pages.get("/results/<id:number>")
def result(number: int, error: str = "") -> str:
    found, values = _shown(number)
    waiting = platform().results.page(Search(status="waiting", per_page=2), oldest_first=True)
    following = next((other for other in waiting.results if other.id != number), None)
    is_long = found.record.duration_s >= _LONG_S and found.record.fs >= 50
    return render_template(
        "result.html", **values, error=error, following=following, is_long=is_long
    )


@pages.get("/results/<id:number>/print")
def print_layout(number: int) -> str:
    return render_template("print.html", **_shown(number)[1])


@pages.get("/results/<id:number>/report")
def beat_report(number: int) -> ResponseReturnValue:
    results = platform().results
    analysis = platform().served.monitor.analysis(
        record_of(results.get(number), results.trace(number))
    )
    with drawing:
        return render_analysis(analysis), {POLICY: _REPORT_POLICY}


def _shown(number: int) -> tuple[Result, dict[str, Any]]:
    """A result from before there were measurements is measured now, and stays as it is."""
    found = platform().results.get(number)
    record = record_of(found, platform().results.trace(number))
    start_s = shown_start_s(found, filled_in(Start, request.args, "the address").start_s)
    return found, {
        "result": found,
        "start_s": start_s,
        "page_s": SHOWN_S,
        "measured": found.measurement.model_dump()
        if found.measurement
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
    return _see(".result", number=number)


@pages.get("/history")
def history() -> ResponseReturnValue:
    search = filled_in(Search, request.args, "the address")
    found, kept = platform().results.page(search), search.model_dump(exclude_defaults=True)
    if search.page > max(found.pages, 1):  # as after deleting the last page's rows
        return _see(".history", **kept | {"page": max(found.pages, 1)})
    return render_template("history.html", found=found, search=search, kept=kept)


@pages.post("/history")
def delete_results() -> ResponseReturnValue:
    numbers = [int(text) for text in request.form.getlist("id") if re.fullmatch(r"\d{1,9}", text)]
    kept = filled_in(Search, request.args, "the address").model_dump(exclude_defaults=True)
    count = platform().results.delete(numbers)
    flash(f"Deleted {count} result{'s' * (count != 1)}." if numbers else "No result was ticked.")
    return _see(".history", **kept)


@pages.get("/review")
def review() -> str:
    search = Search(status="waiting", **filled_in(Paging, request.args, "the address").model_dump())
    found = platform().results.page(search, oldest_first=True)
    counts, multilabel = platform().results.counts(), platform().served.classifier_model.multilabel
    return render_template("review.html", found=found, counts=counts, multilabel=multilabel)


@pages.get("/monitor")
def streams() -> str:
    found = platform().streams.page(filled_in(Paging, request.args, "the address"))
    return render_template("streams.html", found=found)


@pages.get("/monitor/<id:number>")
def stream(number: int) -> str:
    return render_template("stream.html", stream=platform().streams.get(number))


@pages.post("/monitor/<id:number>/delete")
def delete_stream(number: int) -> ResponseReturnValue:
    platform().streams.delete(number)
    flash(f"Deleted stream {number}.")
    return _see(".streams")


@pages.get("/databases")
def databases() -> str:
    return render_template("databases.html", entries=catalogue())
