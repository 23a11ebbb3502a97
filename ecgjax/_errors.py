"""What ends a command early, and helpers for the wording."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class EcgjaxError(ValueError):
    """Bad input. The message is one line: the file or key, the cause and the remedy."""

    def __str__(self) -> str:
        """It may quote a file, whose line breaks and control characters are shown as escapes."""
        return _CONTROL.sub(lambda found: repr(found[0])[1:-1], super().__str__())


class JobFailed(RuntimeError):
    """The job's processes cannot reach each other. The input may be sound."""


class Interrupted(BaseException):
    """A signal asked for the end."""

    def __init__(self, signal: int) -> None:
        self.signal = signal


def describe(error: Exception) -> str:
    """The line that the user gets."""
    if isinstance(error, OSError):
        return f"{error.filename or 'writing'}: {brief(error)}; check the path, access and space"
    return str(error)


def naming(origin: object, error: EcgjaxError) -> EcgjaxError:
    """The same error, starting with the file or record that it is about."""
    return EcgjaxError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}")


@contextmanager
def about(origin: object) -> Iterator[None]:
    """Our errors in the block start with the file, record or key that they are about."""
    try:
        yield
    except EcgjaxError as error:
        raise naming(origin, error) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest right one, or else all of them."""
    known = list(choices)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def brief(error: BaseException) -> str:
    """Another library's error, cut down to fit inside one of our lines."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    lines = str(error).strip().splitlines()
    return lines[0][:160] if lines else type(error).__name__
