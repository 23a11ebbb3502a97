"""Access control: the host check, the token, CSRF protection, and security headers."""

import base64
import hashlib
import hmac
import re
import socket
from pathlib import Path

from flask import (
    Blueprint,
    Flask,
    Response,
    g,
    redirect,
    render_template,
    request,
    session,
    url_for,
)
from flask.typing import ResponseReturnValue
from flask_wtf.csrf import CSRFProtect

from ecgjax.web._api import api
from ecgjax.web._platform import platform
from ecgjax.web._refusal import Refusal, wants_json
from ecgjax.web._settings import address_of, is_loopback
from ecgjax.web.storage._sessions import LIFETIME

# Without the token not even the style sheet is served, so the sign-in page carries it.
_STYLE = Path(__file__).with_name("static").joinpath("style.css").read_text(encoding="utf-8")
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
POLICY = "Content-Security-Policy"  # a page may override this header
_HEADERS = {
    POLICY: (
        f"default-src 'none'; script-src 'self'; style-src 'self' 'sha256-{_STYLE_HASH}'; "
        "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

access = Blueprint("access", __name__)


def guard(app: Flask, secret: str, token: str | None) -> None:
    # Servers with one database and token accept each other's cookies. A new token ends them all.
    key = hmac.digest(secret.encode(), (token or "").encode(), "sha256")
    app.config.update(
        SECRET_KEY=key.hex(),
        # Cookies ignore the port, and another platform on this host must not overwrite ours.
        SESSION_COOKIE_NAME=f"ecgjax-{hashlib.sha256(key).hexdigest()[:8]}",
        SESSION_COOKIE_SAMESITE="Lax",
        PERMANENT_SESSION_LIFETIME=LIFETIME,
        WTF_CSRF_TIME_LIMIT=None,
    )
    app.jinja_env.globals["style"] = _STYLE
    for check in (_check_host, _check_token, _check_origin):
        app.before_request(check)
    CSRFProtect(app).exempt(api)  # a device has no form; _check_origin covers the API
    app.after_request(_add_headers)
    app.register_blueprint(access)


def is_authenticated() -> bool:
    if not platform().settings.token or _is_signed_in():
        return True
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and _is_token(given)


def _is_signed_in() -> bool:
    if "is_signed_in" not in g:
        g.is_signed_in = False  # for the error page, if the database fails
        g.is_signed_in = "key" in session and platform().sessions.has(session["key"])
    return g.is_signed_in


def _is_token(given: str) -> bool:
    token = platform().settings.token or ""
    return hmac.compare_digest(given.strip().encode(errors="replace"), token.encode())


def _check_host() -> None:
    """Refuse unknown host names, since DNS rebinding needs a name that the attacker controls."""
    settings = platform().settings
    name = re.sub(r":\d+$", "", request.headers.get("Host", "")).lower().removesuffix(".")
    names = {known.lower() for known in (settings.host, socket.gethostname(), *settings.host_names)}
    if not (is_loopback(name) or (settings.token and (address_of(name) or name in names))):
        raise Refusal(400, "this server does not go by that host name; start it with --allow-host")


def _check_token() -> ResponseReturnValue | None:
    if (
        request.endpoint in ("api.health", "access.sign_in", "access.sign_in_form")
        or is_authenticated()
    ):
        return None
    if wants_json():
        raise Refusal(401, "the access token is missing or wrong; send Authorization: Bearer TOKEN")
    is_page = request.method == "GET" and request.endpoint
    return _sign_in_page(request.full_path.rstrip("?") if is_page else "/")


def _check_origin() -> None:
    """Refuse cross-site writes. Only browsers send a victim's cookies, and they state an origin."""
    if request.method in ("GET", "HEAD", "OPTIONS"):
        return
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    if site:
        is_ours = site in ("same-origin", "none")
    else:
        is_ours = origin is None or origin.partition("://")[2] == request.headers.get("Host")
    if not is_ours:
        raise Refusal(403, "the request comes from another site's page; use this server's own")


def _add_headers(response: Response) -> Response:
    response.headers.update(
        {k: v for k, v in _HEADERS.items() if k not in response.headers or k != POLICY}
    )
    if response.status_code == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _sign_in_page(target: str, error: str = "") -> ResponseReturnValue:
    return render_template("sign_in.html", target=target, error=error), 401


@access.get("/sign-in")
def sign_in_form() -> ResponseReturnValue:
    return redirect("/", 303) if is_authenticated() else render_template("sign_in.html", target="/")


@access.post("/sign-in")
def sign_in() -> ResponseReturnValue:
    target = request.form.get("target", "")
    target = target if re.fullmatch(r"/(?![/\\])[!-~]*", target) else "/"
    if not _is_token(request.form.get("token", "")):
        return _sign_in_page(target, "That is not this server's access token.")
    _end_session()
    session["key"] = platform().sessions.begin()
    return redirect(target, 303)


@access.post("/sign-out")
def sign_out() -> ResponseReturnValue:
    _end_session()
    session.clear()
    return redirect(url_for("pages.upload"), 303)


def _end_session() -> None:
    if key := session.get("key"):
        platform().sessions.end(key)
