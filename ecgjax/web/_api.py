"""The JSON API. _openapi.py describes each route from its request and response schemas."""

import functools
import tempfile
from collections.abc import Callable, Iterable
from typing import IO, Any, NamedTuple, get_args, get_type_hints

from flask import Blueprint, Response, request, send_file
from pydantic import BaseModel

from ecgjax.config._validation import validate
from ecgjax.web import _requests as requests
from ecgjax.web import _shapes as shapes
from ecgjax.web._platform import parse_fields, platform
from ecgjax.web._refusal import Refusal, not_found
from ecgjax.web._trace import draw_trace, shown_start_s
from ecgjax.web.storage._exports import (
    beats_csv,
    episodes_csv,
    gaps_csv,
    history_csv,
    write_reviewed,
)

api = Blueprint("api", __name__)
PREFIX = "/api/v1"


class Route(NamedTuple):
    method: str
    path: str
    view: Callable[..., Any]
    takes: dict[str, Any]  # request schemas, by source: query, form or body
    gives: dict[int, Any]  # by status: the response schema, or a media type, or None


ROUTES: list[Route] = []


def _route(method: str, path: str, status: int = 200, media: str = "") -> Callable[..., Any]:
    """Register a view. An argument named `query`, `form` or `body` is parsed as annotated.

    A second kind of reply is one of work that was queued, and gets the status 202.
    """

    def register(view: Callable[..., Any]) -> Callable[..., Any]:
        hints = get_type_hints(view)
        takes: dict[str, Any] = {
            name: hints[name] for name in ("query", "form", "body") if name in hints
        }
        first, *queued = get_args(hints["return"]) or [hints["return"]]
        gives = dict(
            zip((status, 202), (None if status == 204 else media or first, *queued), strict=False)
        )
        ROUTES.append(Route(method, path, view, takes, gives))

        @functools.wraps(view)
        def parsing(**numbers: int) -> Response:
            reply = view(**numbers, **{name: _parse(name, shape) for name, shape in takes.items()})
            if isinstance(reply, BaseModel):
                code = next(code for code, shape in gives.items() if type(reply) is shape)
                return Response(reply.model_dump_json(), code, mimetype="application/json")
            return reply or Response(status=status)

        api.add_url_rule(path, view_func=parsing, methods=[method])
        return view

    return register


def _parse(source: str, shape: Any) -> Any:
    if source != "body":
        return parse_fields(
            shape, request.args if source == "query" else request.form, f"the {source}"
        )
    if not request.is_json:
        raise Refusal(415, "the body must be JSON; send it with Content-Type: application/json")
    try:
        values = request.get_json(silent=True)
    except RecursionError:
        values = None
    if not isinstance(values, dict):
        raise Refusal(400, "the body is not a JSON object; see /api/v1/openapi.json")
    return validate(shape, values, "the body")


def _download(name: str, write: Callable[[IO[bytes]], Any]) -> Response:
    """Send through a temporary file, so that a failure is an error, not a truncated download."""
    file = tempfile.TemporaryFile()  # noqa: SIM115  # the response closes it
    try:
        write(file)
    except BaseException:
        file.close()
        raise
    size = file.tell()
    file.seek(0)
    response = send_file(file, as_attachment=True, download_name=name)
    response.content_length = size
    return response


def download_table(name: str, lines: Iterable[str]) -> Response:
    return _download(name, lambda file: file.writelines(line.encode() for line in lines))


def download_analysis(number: int, name: str) -> Response:
    blocks = platform().analyses.output(number, name)
    return _download(f"analysis-{number}-{name}", lambda file: file.writelines(blocks))


@_route("GET", "/health")
def health() -> shapes.Health:
    """Whether the server is ready and reaches its database. It needs no token."""
    platform().database.check()
    return shapes.Health(status="ok")


@_route("GET", f"{PREFIX}/service")
def service() -> shapes.Service:
    """This server's models and limits."""
    served, settings = platform().served, platform().settings
    return shapes.Service(
        classifier=served.classifier_model,
        monitor=served.monitor_model,
        max_upload_bytes=settings.max_upload_bytes,
        max_duration_s=settings.longest_s,
    )


@_route("POST", f"{PREFIX}/results", 201)
def upload(form: requests.Upload) -> shapes.Result | shapes.Analysis:
    """Classify and store one record. A long one, or one of other leads, gets an analysis (202)."""
    return platform().add_upload(form)


@_route("GET", f"{PREFIX}/results")
def list_results(query: requests.Search) -> shapes.ResultPage:
    """The history, newest first."""
    return platform().results.page(query)


@_route("GET", f"{PREFIX}/results.csv", media="text/csv")
def export_history(query: requests.Filter) -> Response:
    """All of the history that matches, oldest first."""
    return download_table("history.csv", history_csv(platform().results.each(query)))


@_route("GET", f"{PREFIX}/reviewed.zip", media="application/zip")
def export_reviewed() -> Response:
    """The reviewed records, as a folder with a labels.csv that `ecgjax train` accepts."""
    return _download("reviewed.zip", functools.partial(write_reviewed, platform().results))


@_route("GET", f"{PREFIX}/results/<id:number>")
def get_result(number: int) -> shapes.Result:
    """One result."""
    return platform().results.get(number)


@_route("GET", f"{PREFIX}/results/<id:number>/trace.png", media="image/png")
def get_trace(number: int, query: requests.Start) -> Response:
    """Ten seconds on ECG paper, with the attribution."""
    result = platform().results.get(number)
    start_s = shown_start_s(result, query.start_s)
    return Response(
        draw_trace(result, platform().results.trace(number), start_s), mimetype="image/png"
    )


@_route("PUT", f"{PREFIX}/results/<id:number>/review")
def review(number: int, body: requests.NewReview) -> shapes.Result:
    """Confirm or correct a result. An earlier review is kept in `earlier_reviews`."""
    return platform().results.review(number, body)


@_route("DELETE", f"{PREFIX}/results/<id:number>/review")
def withdraw_review(number: int, query: requests.Revision) -> shapes.Result:
    """Withdraw the review, so that the result waits again."""
    return platform().results.withdraw(number, query.revision)


@_route("DELETE", f"{PREFIX}/results/<id:number>", 204)
def delete_result(number: int) -> None:
    """Delete a result, with its signal and review."""
    if not platform().results.delete([number]):
        raise not_found("result", number)


@_route("POST", f"{PREFIX}/analyses", 202)
def start_analysis(form: requests.Upload) -> shapes.Analysis:
    """Store a record of any length and leads, and queue a Holter analysis of it."""
    return platform().add_analysis(form)


@_route("GET", f"{PREFIX}/analyses")
def list_analyses(query: requests.Paging) -> shapes.AnalysisPage:
    """The Holter analyses, newest first."""
    return platform().analyses.page(query)


@_route("GET", f"{PREFIX}/analyses/<id:number>")
def get_analysis(number: int) -> shapes.Analysis:
    """An analysis's progress, and its summary once it is done."""
    return platform().analyses.get(number)


@_route("GET", f"{PREFIX}/analyses/<id:number>/beats.csv", media="text/csv")
def export_analysed_beats(number: int) -> Response:
    """A finished analysis's beats, as `ecgjax analyze` writes them."""
    return download_analysis(number, "beats.csv")


@_route("GET", f"{PREFIX}/analyses/<id:number>/episodes.csv", media="text/csv")
def export_analysed_episodes(number: int) -> Response:
    """A finished analysis's episodes."""
    return download_analysis(number, "episodes.csv")


@_route("GET", f"{PREFIX}/analyses/<id:number>/gaps.csv", media="text/csv")
def export_analysed_gaps(number: int) -> Response:
    """The stretches that an analysis had to leave out."""
    return download_analysis(number, "gaps.csv")


@_route("DELETE", f"{PREFIX}/analyses/<id:number>", 204)
def delete_analysis(number: int) -> None:
    """Delete an analysis, with its record and report."""
    platform().analyses.delete(number)


@_route("POST", f"{PREFIX}/streams", 201)
def start_stream(body: requests.NewStream) -> shapes.Stream:
    """Begin a device's stream of one lead."""
    return platform().intake.start(body)


@_route("GET", f"{PREFIX}/streams")
def list_streams(query: requests.Paging) -> shapes.StreamPage:
    """The streams, newest first."""
    return platform().streams.page(query)


@_route("GET", f"{PREFIX}/streams/<id:number>")
def get_stream(number: int) -> shapes.Stream:
    """A stream's status and counts so far."""
    return platform().streams.get(number)


@_route("POST", f"{PREFIX}/streams/<id:number>/chunks")
def add_chunk(number: int, body: requests.NewChunk) -> shapes.Chunk:
    """Add a chunk. A repeated one gets the same response again; one after a gap gets a 409."""
    return platform().intake.take(number, body)


@_route("GET", f"{PREFIX}/streams/<id:number>/signal")
def get_signal(number: int, query: requests.Span) -> shapes.Window:
    """Up to 60 s of a stream, with the denoised signal, beats and gaps known so far."""
    return platform().streams.window(number, query)


@_route("GET", f"{PREFIX}/streams/<id:number>/episodes")
def list_episodes(number: int, query: requests.EpisodeSearch) -> shapes.EpisodePage:
    """A stream's episodes: ongoing ones, then VF, VT and asystole, then others, newest first."""
    return platform().episodes.page(number, query)


@_route("GET", f"{PREFIX}/streams/<id:number>/episodes.csv", media="text/csv")
def export_episodes(number: int) -> Response:
    """All of a stream's episodes so far."""
    episodes = platform().episodes.every(platform().streams.get(number))
    return download_table(f"episodes-{number}.csv", episodes_csv(episodes))


@_route("GET", f"{PREFIX}/streams/<id:number>/gaps.csv", media="text/csv")
def export_gaps(number: int) -> Response:
    """All of a stream's flat, missing and noisy stretches so far."""
    stream = platform().streams.get(number)
    return download_table(
        f"gaps-{number}.csv", gaps_csv(stream, platform().episodes.dropouts(stream))
    )


@_route("GET", f"{PREFIX}/streams/<id:number>/beats.csv", media="text/csv")
def export_beats(number: int) -> Response:
    """All of a stream's beats so far."""
    stream = platform().streams.get(number)
    return download_table(
        f"beats-{number}.csv", beats_csv(stream, platform().streams.each_beat(stream))
    )


@_route("DELETE", f"{PREFIX}/streams/<id:number>", 204)
def delete_stream(number: int) -> None:
    """Delete a stream, with its signal and beats."""
    platform().streams.delete(number)
