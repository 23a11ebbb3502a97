"""Running the application under Waitress."""

import logging
import signal
import socket
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import waitress

from ecgjax._errors import EcgjaxError, brief
from ecgjax._progress import say, warn
from ecgjax.evaluation._ensemble import Combine
from ecgjax.runtime._compile_cache import compile_cache
from ecgjax.web._app import create_app
from ecgjax.web._platform import Platform
from ecgjax.web._served import Served, sort_runs
from ecgjax.web._settings import Settings, is_loopback
from ecgjax.web.storage._database import Database

_THREADS, _CONNECTIONS = 8, 500
# Waitress takes in a whole body before the application sees it. Up to this much over the limit,
# the sender gets our response; beyond, Waitress's own 413, without waiting for the rest.
_EXCESS_PER_HELD_BYTE = 3


def serve(
    folders: Sequence[Path], combine: Combine, location: str, port: int, settings: Settings
) -> None:
    """Serve until SIGINT or SIGTERM. No connection is accepted before the models are ready."""
    lineup = sort_runs(folders)
    with _bind(settings.host, port) as listener, closing(Database(location)) as database:
        say("loading and compiling the models")
        with compile_cache():
            served = Served(lineup, combine)
        warn(*served.classifier_model.warnings, *served.monitor_model.warnings)
        if not is_loopback(settings.host):
            warn("tokens and ECGs travel as plain HTTP; off a trusted network, add a TLS proxy")
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a line for each that waits
        platform = Platform(served, database, settings)
        excess = _EXCESS_PER_HELD_BYTE * settings.max_held_bytes
        server: Any = waitress.create_server(
            create_app(platform),
            sockets=[listener],
            ident="ecgjax",
            threads=_THREADS,
            connection_limit=_CONNECTIONS,
            asyncore_use_poll=True,
            max_request_body_size=settings.max_upload_bytes + excess,
        )
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # on which Waitress winds up
        say(f"database: {database.name}")
        print(_url(*listener.getsockname()[:2]), flush=True)
        with platform.analyst.running():
            server.run()


def _bind(host: str, port: int) -> socket.socket:
    """Bind the socket. This comes first, so that a busy port fails before the models load."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host.strip("[]"), port))
    except (OSError, TypeError) as error:
        listener.close()
        raise EcgjaxError(
            f"{host}:{port}: cannot listen there ({brief(error)}); choose another --host or --port"
        ) from None
    return listener


def _url(address: str, port: int) -> str:
    name = socket.gethostname() if address in ("0.0.0.0", "::") else address
    return f"http://[{name}]:{port}" if ":" in name else f"http://{name}:{port}"
