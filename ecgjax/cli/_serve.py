"""ecgjax serve."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import Combine, TrustCode

_ACCESS, _LIMITS = "For other machines", "Limits of an upload"


def serve(
    runs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[RUN...]",
            help="Run or sweep folders, in place of the shipped models. A beat classifier or "
            "denoiser is used by the live monitor.",
        ),
    ] = None,
    host: Annotated[
        str, typer.Option(help="Any address but loopback needs a token.", rich_help_panel=_ACCESS)
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 8000,
    database: Annotated[
        str,
        typer.Option(
            metavar="URL",
            envvar="ECGJAX_DATABASE",
            help="An SQLite file, or mysql://user:password@host/name",
        ),
    ] = "ecgjax.db",
    combine: Combine = "mean",
    token: Annotated[
        str | None,
        typer.Option(
            envvar="ECGJAX_TOKEN",
            help="The access token. Prefer ECGJAX_TOKEN: other users can see a flag.",
            rich_help_panel=_ACCESS,
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A host name that clients use. May be repeated.",
            rich_help_panel=_ACCESS,
        ),
    ] = None,
    max_upload_mb: Annotated[
        int | None,
        typer.Option(
            min=1, help="The total size of its files. Default: 2,048.", rich_help_panel=_LIMITS
        ),
    ] = None,
    max_duration_s: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="The duration of its record. By default, records of up to 600 s are classified, "
            "and longer ones of up to 14 days get a Holter analysis.",
            rich_help_panel=_LIMITS,
        ),
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Serve the web pages and API: uploads, their review, Holter analyses, and live devices."""
    from ecgjax._extras import require
    from ecgjax.web._settings import Settings

    settings = Settings(host, token, tuple(allow_host or ()), max_upload_mb, max_duration_s)
    for package in ("flask", "flask_wtf", "waitress", "sqlalchemy", "alembic"):
        require(package, "web")
    from ecgjax.web._server import serve

    serve(runs or [], combine, database, port, settings)
