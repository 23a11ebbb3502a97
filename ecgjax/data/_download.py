"""Downloads a card's files. A file gets its final name only once it matches its checksum."""

import re
import threading
import time
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import quote, unquote, urlsplit

import requests

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import file_sha256, write_text
from ecgjax._progress import progress, say, warn
from ecgjax._version import __version__
from ecgjax.config._card import Card, Download
from ecgjax.io._archives import entries, extract, unpacking
from ecgjax.runtime._lock import locked

T = TypeVar("T")

_SUMS = "SHA256SUMS.txt"
_MISSING = "missing_downloads.log"
_WORKERS = 4
_TIMEOUT_S = 60
_PAUSES_S = (1, 4, 15)  # before each retry
_MAX_WAIT_S = 900
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)


@dataclass(frozen=True)
class _File:
    url: str
    name: str  # below the folder
    sha256: str


class _Transient(Exception):
    """A transient failure, which is worth a retry."""

    def __init__(self, cause: str, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class _Corrupt(_Transient):
    pass


class _Unavailable(EcgjaxError):
    """One file cannot be fetched, though the server works."""


def download_card(name: str, card: Card, folder: Path) -> tuple[int, int]:
    """Download a card's files. Returns how many were fetched, and how many were there already."""
    if not card.download:
        remedy = f"get it from {card.source}" if card.source else "give your own folder to --data"
        remedy += f". {card.access}" * bool(card.access)
        raise EcgjaxError(f"{name}: has no open download; {remedy}")
    fetcher = _Fetcher(folder)
    listed = {source: fetcher.listed(source) for source in card.download}
    files = {file.name: file for group in listed.values() for file in group}
    with locked(folder, "another job is writing to it; wait for that one"):
        fetched = sum(
            fetcher.from_archive(s.archive, group) for s, group in listed.items() if s.archive
        )
        missing = []
        with progress("downloading", len(files)) as advance, ThreadPoolExecutor(_WORKERS) as pool:
            try:
                for outcome in pool.map(fetcher.ensure, files.values()):
                    if isinstance(outcome, _Unavailable):
                        missing.append(str(outcome).partition(";")[0])
                    else:
                        fetched += outcome
                    advance(1, "files")
            finally:
                fetcher.stop.set()
                pool.shutdown(cancel_futures=True)
        (folder / _MISSING).unlink(missing_ok=True)
        if missing:
            write_text(folder / _MISSING, "".join(f"{line}\n" for line in missing))
            raise EcgjaxError(
                f"{missing[0]}; {len(missing):,} of {len(files):,} files are missing, as listed "
                f"in {folder / _MISSING}; the others can be used, and the same command tries again"
            )
    return fetched, len(files) - fetched


class _Fetcher:
    def __init__(self, folder: Path) -> None:
        self.stop = threading.Event()
        self._folder, self._local = folder, threading.local()
        self._quiet_until = 0.0

    def listed(self, source: Download) -> list[_File]:
        if source.sha256:
            name = unquote(urlsplit(source.url).path.rpartition("/")[2])
            return [_File(source.url, _safe_name(name, source.url), source.sha256.lower())]
        url, files = source.url + _SUMS, []
        text = self._retry(url, lambda: self._get(url, 0).content.decode(errors="replace"))
        for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
            if match := re.fullmatch(r"([0-9a-fA-F]{64}) [ *]?(.+)", line.strip()):
                name = _safe_name(match[2], url)
                files.append(_File(source.url + quote(name), name, match[1].lower()))
            elif line.strip():
                raise EcgjaxError(f"{url}: line {number} is not a checksum; check the card's url")
        selected = []
        for part in source.only or (".",):
            if not (below := [f for f in files if PurePosixPath(f.name).is_relative_to(part)]):
                raise EcgjaxError(f"{url}: lists nothing in '{part}'; check the card's download")
            selected += below
        return selected

    def from_archive(self, url: str, files: Sequence[_File]) -> int:
        """Extract missing files from a ZIP, check each, and count them. `ensure` gets the rest."""
        absent = {file.name: file for file in files if not (self._folder / file.name).exists()}
        archive, count = self._folder / ".archive.partial", 0
        if 2 * len(absent) <= len(files) and not archive.exists():
            return 0
        say(f"fetching {url}")
        try:
            self._retry(url, lambda: self._append(url, archive))
            with unpacking(archive), zipfile.ZipFile(archive) as opened:
                for name, item in entries(opened).items():
                    if file := absent.get(name) or absent.get(name.partition("/")[2]):
                        partial = self._partial(file)
                        extract(opened, {partial.name: item}, partial.parent)
                        if file_sha256(partial) == file.sha256:
                            count += bool(partial.replace(self._folder / file.name))
                        partial.unlink(missing_ok=True)
        except EcgjaxError as error:
            if "to resume" in str(error) and archive.exists():
                raise
            warn(f"{str(error).partition(';')[0]}, so the files are fetched one by one")
        archive.unlink(missing_ok=True)
        return count

    def ensure(self, file: _File) -> bool | _Unavailable:
        """Fetch a file if needed, and say if it was. One that differs is renamed, and kept."""
        path = self._folder / file.name
        if path.is_file() and file_sha256(path) == file.sha256:
            return False
        partial = self._partial(file)
        try:
            self._retry(file.url, lambda: self._complete(file, partial))
        except _Unavailable as error:
            return error
        if path.exists():
            aside = path.rename(path.with_name(f"{path.name}.{file_sha256(path)[:8]}.old"))
            warn(f"{path} did not match its checksum, and is now {aside.name}")
        partial.replace(path)
        return True

    def _partial(self, file: _File) -> Path:
        (path := self._folder / file.name).parent.mkdir(parents=True, exist_ok=True)
        return path.with_name(f".{path.name}.partial")

    def _complete(self, file: _File, partial: Path) -> None:
        self._append(file.url, partial)
        if file_sha256(partial) != file.sha256:
            partial.unlink()
            raise _Corrupt("it does not match its checksum")

    def _append(self, url: str, partial: Path) -> None:
        have = partial.stat().st_size if partial.exists() else 0
        with self._get(url, have) as response:
            if response.status_code != 416:  # else there is nothing beyond what we have
                resumed = response.status_code == 206
                with partial.open("ab" if resumed else "wb") as stream:
                    for chunk in response.iter_content(2**14):
                        stream.write(chunk)
                        if self.stop.is_set():
                            raise _Transient("stopped")

    def _get(self, url: str, start: int) -> requests.Response:
        if not hasattr(self._local, "session"):
            self._local.session = requests.Session()
        # Uncompressed, so that a range counts the file's bytes.
        headers = {"User-Agent": f"ecgjax/{__version__}", "Accept-Encoding": "identity"}
        headers |= {"Range": f"bytes={start}-"} if start else {}
        response = self._local.session.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S)
        status = response.status_code
        if status in (200, 206) or (start and status == 416):
            return response
        response.close()
        if status in _TRANSIENT_STATUSES:
            raise _Transient(f"the server answers {status}", _retry_after_s(response))
        kind = _Unavailable if status in (403, 404, 410) else EcgjaxError
        raise kind(f"{url}: the server answers {status}; check the card's download")

    def _retry(self, url: str, work: Callable[[], T]) -> T:
        """Call `work`, with retries. When the server asks one thread to wait, all threads do."""
        pauses = list(_PAUSES_S)
        while True:
            try:
                if self.stop.wait(max(self._quiet_until - time.monotonic(), 0)):
                    raise _Transient("stopped")
                return work()
            except (_Transient, requests.RequestException) as error:
                if (wait_s := getattr(error, "wait_s", 0)) > _MAX_WAIT_S:
                    raise EcgjaxError(
                        f"{url}: the server asks us to wait {wait_s / 60:,.0f} minutes; run the "
                        "same command again then, to resume"
                    ) from None
                self._quiet_until = max(self._quiet_until, time.monotonic() + wait_s)
                if not pauses or self.stop.wait(pauses.pop(0)):
                    raise (_Unavailable if isinstance(error, _Corrupt) else EcgjaxError)(
                        f"{url}: cannot be fetched ({_cause(error)}); run the same command again "
                        "to resume"
                    ) from None


def _retry_after_s(response: requests.Response) -> float:
    """The Retry-After header in seconds. The server may send seconds or a date."""
    text = response.headers.get("Retry-After", "").strip()
    with suppress(ValueError):
        return (
            float(text)
            if text.isdecimal()
            else parsedate_to_datetime(text).timestamp() - time.time()
        )
    return 0.0


def _cause(error: BaseException) -> str:
    """The innermost exception's message. The outer ones only describe connection pools."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return brief(error)


def _safe_name(name: str, url: str) -> str:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts or re.search(r"[\\\0]", name):
        raise EcgjaxError(f"{url}: names '{name}', which is outside the folder; do not trust it")
    return path.as_posix()
