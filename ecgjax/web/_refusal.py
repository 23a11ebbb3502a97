"""Errors for requests that the server refuses, with their HTTP statuses."""

from typing import Any

from flask import request

from ecgjax._errors import EcgjaxError
from ecgjax.web._shapes import Error


class Refusal(EcgjaxError):
    """Bad input, with its HTTP status and the further fields of an `Error`."""

    def __init__(self, status: int, message: str, **details: Any) -> None:
        super().__init__(message)
        self.status, self.body = status, Error(error=message, **details)


def not_found(kind: str, number: int) -> Refusal:
    return Refusal(404, f"there is no {kind} {number}; it may have been deleted")


def as_refusal(error: EcgjaxError) -> Refusal:
    return error if isinstance(error, Refusal) else Refusal(422, str(error))


def wants_json() -> bool:
    """Whether the current request expects JSON rather than an HTML page."""
    is_api = request.path.startswith("/api/") or request.path == "/health"
    return is_api or request.accept_mimetypes.best == "application/json"
