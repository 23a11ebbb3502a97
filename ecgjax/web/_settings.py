"""Server settings: the host, the access token and the upload limits."""

import ipaddress
import re
from dataclasses import dataclass, field

from ecgjax._errors import EcgjaxError

_HOLTER_MB, _HOLTER_S = 2048, 14 * 86_400  # a day of twelve leads at 1,000 Hz, and a patch's wear
_HELD_MB, _CLASSIFIED_S = 32, 600
_TOKEN_HINT = "set ECGJAX_TOKEN, for example to the output of `openssl rand -hex 16`"


@dataclass(frozen=True)
class Settings:
    host: str = "127.0.0.1"
    token: str | None = field(default=None, repr=False)
    host_names: tuple[str, ...] = ()  # besides addresses and this machine's own name
    max_upload_mb: int | None = None
    max_duration_s: float | None = None

    def __post_init__(self) -> None:
        if self.token is not None and not re.fullmatch(r"[!-~]{16,}", self.token):
            raise EcgjaxError(
                f"the access token needs 16 or more ASCII characters and no space; {_TOKEN_HINT}"
            )
        for name in self.host_names:
            if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
                raise EcgjaxError(f"--allow-host {name}: give a bare name, without scheme or port")
        # A name that others use for a loopback server means a proxy, which lets them in.
        exposed = [name for name in (self.host, *self.host_names) if not is_loopback(name)]
        if exposed and not self.token:
            raise EcgjaxError(
                f"'{exposed[0]}' is not loopback, so it needs an access token; {_TOKEN_HINT}"
            )

    @property
    def max_upload_bytes(self) -> int:
        return (self.max_upload_mb or _HOLTER_MB) * 2**20

    @property
    def max_held_bytes(self) -> int:
        """The size that the limits on memory are multiples of."""
        return (self.max_upload_mb or _HELD_MB) * 2**20

    @property
    def longest_s(self) -> float:
        return self.max_duration_s or _HOLTER_S

    @property
    def longest_classified_s(self) -> float:
        """A longer record gets a Holter analysis instead."""
        return self.max_duration_s or _CLASSIFIED_S


def address_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    """Whether a host is loopback, by its spelling alone: what a name resolves to can change.

    >>> [is_loopback(host) for host in ("localhost", "[::1]", "0.0.0.0", "127.0.0.1.example")]
    [True, True, False, False]
    """
    address = address_of(host)
    return address.is_loopback if address else host.lower() == "localhost"
