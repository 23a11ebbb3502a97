"""Fetching a card's files. One has its own name only once it matches its checksum."""

import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import quote, unquote, urlsplit

import requests

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import file_sha256
from ecgjax._progress import progress, warn
from ecgjax._version import __version__
from ecgjax.config._card import Card, Download
from ecgjax.runtime._lock import locked

T = TypeVar("T")

_SUMS = "SHA256SUMS.txt"
_WORKERS = 4
_TIMEOUT_S = 60
_PAUSES_S = (1, 4, 15)  # before each further try
_PASSING = (408, 429, 500, 502, 503, 504)


@dataclass(frozen=True)
class _File:
    url: str
    name: str  # below the folder
    sha256: str


class _Passing(Exception):
    """A fault that another try may not meet."""


def download_card(name: str, card: Card, folder: Path) -> tuple[int, int]:
    """How many files were fetched, and how many were there already."""
    if not card.download:
        remedy = f"get it from {card.source}" if card.source else "give your own folder to --data"
        raise EcgjaxError(f"{name}: has no open download; {remedy}")
    fetcher = _Fetcher(folder)
    files = {file.name: file for source in card.download for file in fetcher.listed(source)}
    fetched = 0
    with (
        locked(folder, "another job is writing to it; wait for that one"),
        progress("downloading", len(files)) as advance,
        ThreadPoolExecutor(_WORKERS) as pool,
    ):
        try:
            for was_fetched in pool.map(fetcher.ensure, files.values()):
                fetched += was_fetched
                advance(1, "files")
        finally:
            fetcher.stop.set()
            pool.shutdown(cancel_futures=True)
    return fetched, len(files) - fetched


class _Fetcher:
    def __init__(self, folder: Path) -> None:
        self.stop = threading.Event()
        self._folder, self._local = folder, threading.local()

    def listed(self, source: Download) -> list[_File]:
        if source.sha256:
            name = unquote(urlsplit(source.url).path.rpartition("/")[2])
            return [_File(source.url, _inside(name, source.url), source.sha256.lower())]
        url, files = source.url + _SUMS, []
        text = self._trying(url, lambda: self._get(url, 0).content.decode(errors="replace"))
        for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
            if found := re.fullmatch(r"([0-9a-fA-F]{64}) [ *]?(.+)", line.strip()):
                name = _inside(found[2], url)
                files.append(_File(source.url + quote(name), name, found[1].lower()))
            elif line.strip():
                raise EcgjaxError(f"{url}: line {number} is not a checksum; check the card's url")
        taken = []
        for part in source.only or (".",):
            if not (below := [f for f in files if PurePosixPath(f.name).is_relative_to(part)]):
                raise EcgjaxError(f"{url}: lists nothing in '{part}'; check the card's download")
            taken += below
        return taken

    def ensure(self, file: _File) -> bool:
        """Whether it had to be fetched. A file of other content is set aside, not overwritten."""
        path = self._folder / file.name
        if path.is_file() and file_sha256(path) == file.sha256:
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        self._trying(file.url, lambda: self._complete(file, partial))
        if path.exists():
            aside = path.rename(path.with_name(f"{path.name}.{file_sha256(path)[:8]}.old"))
            warn(f"{path} did not match its checksum, and is now {aside.name}")
        partial.replace(path)
        return True

    def _complete(self, file: _File, partial: Path) -> None:
        have = partial.stat().st_size if partial.exists() else 0
        with self._get(file.url, have) as response:
            if response.status_code != 416:  # else there is nothing beyond what we have
                resumed = response.status_code == 206
                with partial.open("ab" if resumed else "wb") as stream:
                    for chunk in response.iter_content(2**14):
                        stream.write(chunk)
                        if self.stop.is_set():
                            raise _Passing("stopped")
        if file_sha256(partial) != file.sha256:
            partial.unlink()
            raise _Passing("it does not match its checksum")

    def _get(self, url: str, start: int) -> requests.Response:
        if not hasattr(self._local, "session"):
            self._local.session = requests.Session()
        # Uncompressed, so that a range counts the file's own bytes.
        headers = {"User-Agent": f"ecgjax/{__version__}", "Accept-Encoding": "identity"}
        headers |= {"Range": f"bytes={start}-"} if start else {}
        response = self._local.session.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S)
        status = response.status_code
        if status in (200, 206) or (start and status == 416):
            return response
        response.close()
        if status in _PASSING:
            raise _Passing(f"the server answers {status}")
        raise EcgjaxError(f"{url}: the server answers {status}; check the card's download")

    def _trying(self, url: str, work: Callable[[], T]) -> T:
        pauses = list(_PAUSES_S)
        while True:
            try:
                return work()
            except (_Passing, requests.RequestException) as error:
                if not pauses or self.stop.wait(pauses.pop(0)):
                    raise EcgjaxError(
                        f"{url}: cannot be fetched ({_cause(error)}); run the same command again "
                        "to resume"
                    ) from None


def _cause(error: BaseException) -> str:
    """The innermost: the outer ones describe connection pools."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return brief(error)


def _inside(name: str, url: str) -> str:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts or re.search(r"[\\\0]", name):
        raise EcgjaxError(f"{url}: names '{name}', which is outside the folder; do not trust it")
    return path.as_posix()
