"""Preparing a folder once, and again only when its files or the settings change."""

import hashlib
import json
import shutil
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from itertools import islice
from pathlib import Path

import joblib
from filelock import FileLock
from joblib.externals.loky import ProcessPoolExecutor
from pydantic import BaseModel

from ecgjax._errors import EcgjaxError
from ecgjax._files import cache_folder, write_text
from ecgjax._progress import progress
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.data._index import Entry, Outcome, read_entries, read_entry
from ecgjax.data._source import SHARD, Source, write_source
from ecgjax.io._folders import Listing
from ecgjax.io._skipped import Skipped

# Raise this when the stored form changes, or what reading and conditioning give.
FORMAT_VERSION = 1
_READERS = 3  # raise this when files that were skipped can be read
_PARALLEL_FROM = 400  # records; for fewer, starting workers costs more than it saves
_CHUNKS_PER_WORKER, _CHUNK_BYTES, _MOST_IN_CHUNK = 3, 2**21, 64
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Index(BaseModel):
    format_version: int
    stamp: str
    shard_bytes: int
    entries: list[Entry]  # in the source's order
    skipped: list[Skipped]
    readers: int = 0


class Prepared:
    def __init__(self, folder: Path, index: _Index) -> None:
        self.entries, self.skipped = index.entries, index.skipped
        self.source = Source(folder, [entry.id for entry in index.entries])


def prepare(listing: Listing, settings: Preprocess, hints: Hints) -> Prepared:
    """The listing's records, conditioned. Slicing and scaling come later and need no rebuild."""
    rule = settings.missing_leads
    key = [
        FORMAT_VERSION,
        str(listing),
        settings.model_dump(include={"leads", "fs", "band_hz"}),
        hints.model_dump(),
        *[f"missing leads are {rule}"] * (rule != "refuse"),
    ]
    folder = cache_folder() / "prepared" / hashlib.sha256(json.dumps(key).encode()).hexdigest()[:20]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if prepared := _open(folder, listing):
            return prepared
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            index = _build(folder, listing, settings, hints)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return Prepared(folder, index)


def _open(folder: Path, listing: Listing) -> Prepared | None:
    """None if it is absent, unfinished, damaged or out of date."""
    try:
        index = _Index.model_validate_json((folder / "index.json").read_bytes())
        if (index.stamp, index.shard_bytes) != (listing.stamp, (folder / SHARD).stat().st_size):
            return None
        held = {entry.id for entry in index.entries} | {item.record for item in index.skipped}
        if held != listing.records.keys() or (index.skipped and index.readers < _READERS):
            return None
        if index.readers < 3 and any(entry.age == 90 for entry in index.entries):
            return None  # which may have been "over 89"
        return Prepared(folder, index)
    except Exception:  # whatever is wrong with a cache, the remedy is to build it again
        return None


def _build(folder: Path, listing: Listing, settings: Preprocess, hints: Hints) -> _Index:
    entries: list[Entry] = []
    skipped: list[Skipped] = []

    def signals() -> Iterator[tuple]:
        with progress("preparing", len(listing.records)) as advance:
            for outcome in _read_all(listing, settings, hints):
                if isinstance(outcome, Skipped):
                    skipped.append(outcome)
                else:
                    entries.append(outcome[0])
                    yield outcome[0].id, outcome[1]
                advance(1, f"{len(skipped)} skipped")

    write_source(folder, signals(), len(settings.leads))
    if not entries:
        raise EcgjaxError(
            f"{listing}: no usable records among {len(skipped)}; the first, {skipped[0].reason}"
        )
    index = _Index(
        format_version=FORMAT_VERSION,
        stamp=listing.stamp,
        shard_bytes=(folder / SHARD).stat().st_size,
        entries=entries,
        skipped=skipped,
        readers=_READERS,
    )
    write_text(folder / "index.json", index.model_dump_json())  # last: it marks the source complete
    return index


def _read_all(listing: Listing, settings: Preprocess, hints: Hints) -> Iterator[Outcome]:
    """In order. Only a few chunks are under way, so signals cannot pile up ahead of the writer."""
    records = iter(listing.records.items())
    workers = min(joblib.cpu_count(), 1 + len(listing.records) // _PARALLEL_FROM)
    if workers == 1:
        yield from (read_entry(*record, settings, hints) for record in records)
        return
    pending: deque[Future[list[Outcome]]] = deque()
    size = 1
    pool = ProcessPoolExecutor(workers, env=_ONE_THREAD)
    try:
        while True:
            while len(pending) < _CHUNKS_PER_WORKER * workers and (
                chunk := [(name, str(path)) for name, path in islice(records, size)]
            ):
                pending.append(pool.submit(read_entries, chunk, settings, hints))
            if not pending:
                return
            outcomes = pending.popleft().result()
            largest = max(1 if isinstance(own, Skipped) else own[1].nbytes for own in outcomes)
            size = min(max(_CHUNK_BYTES // largest, 1), 2 * size, _MOST_IN_CHUNK)
            yield from outcomes
    finally:
        pool.shutdown(kill_workers=True)
