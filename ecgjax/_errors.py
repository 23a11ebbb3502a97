"""Exception types that end a command early, and helpers that word their messages."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class EcgjaxError(ValueError):
    """Bad input. The message is one line: the file or key, the cause and the remedy."""

    def __str__(self) -> str:
        """The message with control characters escaped, since it may quote a file."""
        return _CONTROL.sub(lambda match: repr(match[0])[1:-1], super().__str__())


class JobFailed(RuntimeError):
    """The job's processes cannot reach each other. The input may be valid."""


class Interrupted(BaseException):
    """A signal, such as SIGINT or SIGTERM, asked the process to stop."""

    def __init__(self, signal: int) -> None:
        self.signal = signal


def describe(error: Exception) -> str:
    """The one-line message that a command prints for an error."""
    if isinstance(error, OSError):
        return f"{error.filename or 'writing'}: {brief(error)}; check the path, access and space"
    return str(error)


def naming(origin: object, error: EcgjaxError) -> EcgjaxError:
    """A copy of `error` whose message starts with `origin`, the file or record at fault."""
    return EcgjaxError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}")


@contextmanager
def about(origin: object) -> Iterator[None]:
    """Prefix any `EcgjaxError` raised in the block with `origin`: a file, record or key."""
    try:
        yield
    except EcgjaxError as error:
        raise naming(origin, error) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the closest match among `choices`, or else the full list."""
    known = list(choices)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"


def some(names: Sequence[str], limit: int = 5) -> str:
    """Join the first `limit` names with commas, and count the rest."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def brief(error: BaseException) -> str:
    """A short form of another library's error, to quote inside a one-line message."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    lines = str(error).strip().splitlines()
    return lines[0][:160] if lines else type(error).__name__
