"""A folder lock that works across machines, without the file system's locks.

A job writes a claim, which is a small file, and then looks for other claims. If there are none, it
holds the lock. A claim's name identifies its process, so on that machine the claim ends with the
process. Other machines see it renewed every few seconds, and wait for that to stop.
"""

import functools
import hashlib
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ecgjax._errors import EcgjaxError
from ecgjax._progress import say
from ecgjax.runtime._storage import children

LAPSE_S = 30.0  # without a renewal
_RENEW_S = 5.0
_MAX_CLOCK_SKEW_S = 600  # an older claim is stale on any machine's clock
_RACE_WINDOW_S = 1.5  # a claim that only lost a race is withdrawn sooner
_PREFIX = ".claim."

_held: dict[Path, "Claim"] = {}


class Claim:
    """A lease file, renewed until it is released. By itself it keeps nobody out."""

    def __init__(self, folder: Path, topic: str) -> None:
        owner = f"{_machine()}.{os.getpid()}.{_start_time(psutil.Process())}"
        self.path = folder / f"{_PREFIX}{topic}.{owner}.{secrets.token_hex(4)}"
        self._released = threading.Event()
        try:
            self._write()
        except OSError as error:
            with suppress(OSError):
                self.path.unlink()
            raise OSError(error.errno, error.strerror, str(folder)) from None
        self._thread = threading.Thread(target=self._renew, name="claim", daemon=True)
        self._thread.start()

    def release(self) -> None:
        self._released.set()
        if threading.current_thread() is not self._thread:
            self._thread.join()
        with suppress(OSError):  # it lapses
            self.path.unlink(missing_ok=True)

    def _write(self) -> None:
        self.path.write_bytes(f"{time.time():.3f}".encode())

    def _renew(self) -> None:
        while not self._released.wait(_RENEW_S):
            with suppress(OSError):
                if not self.path.exists():  # taken for dead; it must not come back
                    return
                self._write()


@contextmanager
def locked(folder: Path, refusal: str | None = None, topic: str = "all") -> Iterator[None]:
    """Lock a folder. If another job holds it, wait, or raise the message `refusal` if given.

    Jobs with different `topic`s do not keep each other out.
    """
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        claim = Claim(folder, topic)
        try:
            if not (rivals := [path for path in _claims(folder, topic) if path != claim.path]):
                _held[folder / topic] = claim
                yield
                return
        finally:
            if _held.get(folder / topic) is claim:
                del _held[folder / topic]
            claim.release()
        for rival in rivals:
            _wait_for_release(rival, refusal)
        time.sleep(random.SystemRandom().uniform(0, 0.2))


def confirm(folder: Path) -> None:
    """Check that the lock is still held. A job that was frozen for long may have lost it."""
    if (claim := _held.get(folder / "all")) and not claim.path.exists():
        raise EcgjaxError(f"{folder}: another job has taken it over; let that one finish")


def is_claimed(folder: Path) -> bool:
    """Whether a job may be using the folder. This does not wait."""
    return any(_is_alive(path) is not False for path in _claims(folder))


def _claims(folder: Path, topic: str | None = None) -> list[Path]:
    claims = [path for path in children(folder) if path.name.startswith(_PREFIX)]
    return [p for p in claims if topic in (None, p.name.removeprefix(_PREFIX).rsplit(".", 4)[0])]


def _wait_for_release(rival: Path, refusal: str | None) -> None:
    began = renewed = time.monotonic()
    seen, announced = _read(rival), False
    while (content := _read(rival)) is not None:
        now, is_alive = time.monotonic(), _is_alive(rival)
        if content != seen:
            seen, renewed = content, now
        if is_alive is False or (is_alive is None and now - renewed > LAPSE_S):
            rival.unlink(missing_ok=True)
            return
        if now - began > _RACE_WINDOW_S:
            if refusal and (is_alive or renewed - began > _RACE_WINDOW_S):
                raise EcgjaxError(f"{rival.parent}: {refusal}")
            if is_alive is None and not announced:
                say(f"{rival.parent}: waiting to see whether a job elsewhere still uses it")
                announced = True
        time.sleep(0.02 if is_alive else 0.5)


def _read(claim: Path) -> bytes | None:
    try:
        return claim.read_bytes()
    except FileNotFoundError:
        return None


def _is_alive(claim: Path) -> bool | None:
    """Whether a claim's process is alive, or None if only waiting for a renewal can tell."""
    with suppress(ValueError):
        _, machine, pid, started, _ = claim.name.rsplit(".", 4)
        if machine == _machine():
            try:
                process = psutil.Process(int(pid))
                return process.status() != psutil.STATUS_ZOMBIE and _start_time(process) == started
            except psutil.NoSuchProcess:
                return False
            except psutil.AccessDenied:
                return None
        if time.time() - float(_read(claim) or "nan") > _MAX_CLOCK_SKEW_S:
            return False
    return None


def _start_time(process: psutil.Process) -> str:
    """A process's start time, as PIDs are reused. Linux's tick count survives clock changes."""
    with suppress(OSError):
        return Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[19]
    return str(round(process.create_time()))


@functools.cache
def _machine() -> str:
    """An ID shared by the processes of one host, boot and PID namespace."""
    facts = [socket.gethostname()]
    with suppress(OSError):
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        facts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
