"""The Flask application and its error handlers."""

import sqlalchemy as sa
from flask import Flask, Response, make_response, render_template, request
from flask_wtf.csrf import CSRFError
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import IntegerConverter

from ecgjax._errors import EcgjaxError
from ecgjax._progress import warn
from ecgjax._version import __version__
from ecgjax.holter._analysis_report import clock
from ecgjax.web._api import PREFIX, api
from ecgjax.web._guards import guard, is_authenticated
from ecgjax.web._holter_pages import holter
from ecgjax.web._openapi import description
from ecgjax.web._pages import pages
from ecgjax.web._platform import Platform, platform
from ecgjax.web._refusal import Refusal, as_refusal, wants_json
from ecgjax.web._shapes import NOTICE
from ecgjax.web.storage._database import cause_of

_FORM_BYTES = 2**16  # what a form adds to its files


class _Id(IntegerConverter):
    regex = r"[0-9]{1,9}"  # what every database's integer holds


def create_app(shared: Platform) -> Flask:
    app = Flask(__name__)
    app.extensions["ecgjax"] = shared
    app.config["MAX_CONTENT_LENGTH"] = shared.settings.max_held_bytes + _FORM_BYTES
    app.before_request(_allow_upload)  # before any check reads the form
    app.json.sort_keys = False  # type: ignore[attr-defined]
    app.url_map.converters["id"] = _Id
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.jinja_env.globals.update(
        notice=NOTICE,
        clock=clock,
        version=__version__,
        is_authenticated=is_authenticated,
        has_token=bool(shared.settings.token),
    )
    guard(app, shared.database.secret, shared.settings.token)
    app.register_blueprint(pages)
    app.register_blueprint(holter)
    app.register_blueprint(api)
    app.add_url_rule(f"{PREFIX}/openapi.json", "openapi", description)
    app.register_error_handler(EcgjaxError, lambda error: _respond(as_refusal(error)))
    app.register_error_handler(HTTPException, _http_error)
    for kind in (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError):
        app.register_error_handler(kind, _database_error)
    return app


def _allow_upload() -> None:
    """Only uploads may be large. They go to disk, whereas other bodies are held in memory."""
    if request.mimetype == "multipart/form-data":
        request.max_content_length = platform().settings.max_upload_bytes + _FORM_BYTES


def _http_error(error: HTTPException) -> Response:
    if isinstance(error, CSRFError):
        return _respond(Refusal(403, "the form's CSRF token is missing or stale; reload the page"))
    max_mb = (request.max_content_length or 0) // 2**20
    messages = {
        404: "there is nothing at this address",
        405: f"this address does not take {request.method}",
        413: f"the upload is too large: this server's limit is {max_mb} MB; cut it up",
        500: "the server had an internal error; its log has the cause",
    }
    status = error.code or 500
    response = _respond(Refusal(status, messages.get(status, error.description or error.name)))
    if isinstance(error, MethodNotAllowed):
        response.allow.update(error.valid_methods or ())
    return response


def _database_error(error: Exception) -> Response:
    warn(f"{platform().database.name}: {cause_of(error)}")
    response = _respond(Refusal(503, "the database is full, busy or out of reach; try again"))
    response.headers["Retry-After"] = "5"
    return response


def _respond(refusal: Refusal) -> Response:
    if wants_json():
        return make_response(
            refusal.body.model_dump(mode="json", exclude_none=True), refusal.status
        )
    return make_response(render_template("error.html", refusal=refusal), refusal.status)
