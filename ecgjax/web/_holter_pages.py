"""The pages of Holter analyses, and the beat report of a classified record."""

from flask import Blueprint, Response, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from ecgjax._files import csv_line
from ecgjax.holter._analysis import Analysis
from ecgjax.holter._analysis_files import TABLES
from ecgjax.holter._analysis_report import render_analysis
from ecgjax.holter._episodes import KINDS
from ecgjax.io._recording import Recording
from ecgjax.web._analyst import FILES
from ecgjax.web._api import download_analysis, download_table
from ecgjax.web._guards import POLICY
from ecgjax.web._platform import parse_fields, platform
from ecgjax.web._requests import Paging
from ecgjax.web._trace import drawing, record_of

holter = Blueprint("holter", __name__)

_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)


@holter.get("/analyses")
def analyses() -> str:
    listing = platform().analyses.page(parse_fields(Paging, request.args, "the address"))
    return render_template("analyses.html", listing=listing)


@holter.get("/analyses/<id:number>")
def analysis(number: int) -> str:
    stored = platform().analyses.get(number)
    return render_template("analysis.html", analysis=stored, kinds=KINDS, files=FILES[1:])


@holter.get(f"/analyses/<id:number>/<any{FILES}:name>")
def analysis_file(number: int, name: str) -> ResponseReturnValue:
    """The report links to its tables by their bare names, so they are served beside it."""
    if name != FILES[0]:
        return download_analysis(number, name)
    report = b"".join(platform().analyses.output(number, name))
    return Response(report, headers={POLICY: _REPORT_POLICY}, mimetype="text/html")


@holter.post("/analyses/<id:number>/delete")
def delete_analysis(number: int) -> ResponseReturnValue:
    platform().analyses.delete(number)
    flash(f"Deleted analysis {number}.")
    return redirect(url_for(".analyses"), 303)


@holter.get("/results/<id:number>/report")
def beat_report(number: int) -> ResponseReturnValue:
    analysis = _analysed(number)
    with drawing:
        return render_analysis(analysis), {POLICY: _REPORT_POLICY}


@holter.get(f"/results/<id:number>/<any{tuple(TABLES)}:name>")
def beat_table(number: int, name: str) -> ResponseReturnValue:
    return download_table(f"result-{number}-{name}", map(csv_line, TABLES[name](_analysed(number))))


def _analysed(number: int) -> Analysis:
    results = platform().results
    record = record_of(results.get(number), results.trace(number))
    return platform().served.monitor.analysis(Recording.of(record))
