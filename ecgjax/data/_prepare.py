"""Prepares a folder once, and again only when its files or the settings change.

Prepared data is keyed by a hash of the files, so a copy of the records finds it too. Each attempt
writes a new folder. `index.json` marks that folder as complete, and it never changes afterwards.
"""

import hashlib
import json
import secrets
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import printable, write_text
from ecgjax._progress import progress, warn
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.data._index import Entry, Outcome, read_entry
from ecgjax.data._parallel import read_all
from ecgjax.data._source import SHARD, Source, write_source
from ecgjax.io._folders import Listing
from ecgjax.io._skipped import Skipped
from ecgjax.runtime._cache import cache_folder, evict, named_cache
from ecgjax.runtime._lock import Claim, is_claimed, locked
from ecgjax.runtime._storage import children, copy_file, files_below, in_bucket, remove

# Raise this when the stored form changes.
FORMAT_VERSION = 1
_READER_VERSION = 5  # raise this when a reader's output changes for any file
_REPAIR_VERSION = 1  # raise this, and DRAWS_VERSION, when a repair's output changes
_INDEX = "index.json"


class _Index(BaseModel):
    format_version: int
    stamp: str
    shard_bytes: int
    entries: list[Entry]  # in the source's order
    skipped: list[Skipped]
    readers: int = 0
    folders: list[str] = []  # the paths that the reasons in `skipped` quote


class Prepared:
    def __init__(self, folder: Path, index: _Index, listing: Listing) -> None:
        self.entries, self.skipped = index.entries, index.skipped
        for old, new in zip(index.folders, listing.on_disk, strict=False):
            self.skipped = [
                replace(item, reason=item.reason.replace(old, printable(str(new)), 1))
                for item in self.skipped
            ]
        self.source = Source(folder, [entry.id for entry in index.entries])
        with suppress(OSError):  # a read-only cache is never evicted, and needs no claim
            weakref.finalize(self.source, Claim(folder, "reading").release)


def prepare(listing: Listing, settings: Preprocess, hints: Hints, whole: bool = False) -> Prepared:
    """Condition the records and cache them. Slicing and scaling come later and need no rebuild.

    Only `whole` records may be repaired. Annotations count samples, and a denoiser needs its noise.
    """
    settings = settings.model_copy(update={"repair": whole and settings.repair})
    local, shared = cache_folder() / "prepared", named_cache() / "prepared"
    legacy_key = _key(str(listing), settings, hints)  # as earlier releases named it
    open_ = partial(_open, listing=listing, settings=settings, hints=hints)
    if prepared := open_(local / legacy_key, listing.stamp):
        return prepared
    stamp = listing.digest()
    key = _key(stamp, settings, hints)

    def attempts(place: Path) -> list[Path]:
        return [folder for folder in children(place) if folder.name.startswith(f"{key}-")]

    def find() -> Prepared | None:
        places = {local, local if in_bucket(shared) else shared}
        found = (open_(folder, stamp) for place in places for folder in attempts(place))
        return next(filter(None, found), None)

    def make() -> Prepared:
        for stored in filter(_is_complete, attempts(shared) if in_bucket(shared) else ()):
            _copy(stored, local / stored.name)
            if fetched := open_(local / stored.name, stamp):
                return fetched
        folder = local / f"{key}-{secrets.token_hex(4)}"
        try:
            with locked(folder):
                return Prepared(folder, _build(folder, stamp, listing, settings, hints), listing)
        except BaseException:
            remove(folder)
            raise

    if not (prepared := find()):
        with locked(local, topic=key):
            evict("prepared", "digests")
            if not (prepared := find()):
                for failed in filterfalse(is_claimed, attempts(local)):
                    remove(failed)
                prepared = make()
    if in_bucket(shared) and not any(map(_is_complete, attempts(shared))):
        try:
            _copy(prepared.source.folder, shared / prepared.source.folder.name)
        except OSError as error:
            warn(f"{shared}: the prepared data is not stored there ({brief(error)})")
    return prepared


def _key(records: str, settings: Preprocess, hints: Hints) -> str:
    rule = settings.missing_leads
    facts = [
        FORMAT_VERSION,
        records,
        settings.model_dump(include={"leads", "fs", "band_hz"}),
        hints.model_dump(),
        *[f"missing leads are {rule}"] * (rule != "refuse"),
        *[f"repaired, version {_REPAIR_VERSION}"] * settings.repair,
    ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:20]


def _is_complete(folder: Path) -> bool:
    return (folder / _INDEX).exists()


def _copy(source: Path, target: Path) -> None:
    names = [name for name in files_below(source) if name[0] != "."]
    for name in sorted(names, key=_INDEX.__eq__):
        copy_file(source / name, target / name)


def _open(
    folder: Path, stamp: str, listing: Listing, settings: Preprocess, hints: Hints
) -> Prepared | None:
    """Open prepared data. Returns None if it is absent, unfinished, damaged or out of date."""
    try:
        index = _Index.model_validate_json((folder / _INDEX).read_bytes())
        if (index.stamp, index.shard_bytes) != (stamp, (folder / SHARD).stat().st_size):
            return None
        held = {entry.id for entry in index.entries} | {item.record for item in index.skipped}
        if held != listing.records.keys():
            return None
        prepared = Prepared(folder, index, listing)
        is_new = index.readers >= _READER_VERSION
        return prepared if is_new or _reads_the_same(prepared, listing, settings, hints) else None
    except Exception:  # whatever is wrong with a cache, the remedy is to build it again
        return None


def _build(
    folder: Path, stamp: str, listing: Listing, settings: Preprocess, hints: Hints
) -> _Index:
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
    require_readable(listing, entries, skipped)
    index = _Index(
        format_version=FORMAT_VERSION,
        stamp=stamp,
        shard_bytes=(folder / SHARD).stat().st_size,
        entries=entries,
        skipped=skipped,
        readers=_READER_VERSION,
        folders=[printable(str(path)) for path in listing.on_disk],
    )
    write_text(folder / _INDEX, index.model_dump_json())  # last: it marks the source complete
    return index


def require_readable(listing: Listing, entries: list[Entry], skipped: list[Skipped]) -> None:
    if not entries:
        raise EcgjaxError(
            f"{listing}: no usable records among {len(skipped)}; the first, {skipped[0].reason}"
        )


def _read_all(listing: Listing, settings: Preprocess, hints: Hints) -> Iterator[Outcome]:
    read = partial(read_entry, settings=settings, hints=hints, repairs=settings.repair)
    return read_all(
        listing.records, read, lambda item: 0 if isinstance(item, Skipped) else item[1].nbytes
    )


def _reads_the_same(
    prepared: Prepared, listing: Listing, settings: Preprocess, hints: Hints
) -> bool:
    """Whether cached signals match a fresh read. Earlier readers misread files, so check once."""
    memo = (
        cache_folder()
        / "digests"
        / f"{listing.stamp}-{prepared.source.folder.name}-{len(prepared.entries)}-{_READER_VERSION}"
    )
    if memo.exists():
        return True
    stored = {entry.id: replace(entry, warnings=()) for entry in prepared.entries}
    with progress("checking", len(listing.records)) as advance:
        for outcome in _read_all(listing, settings, hints):
            if isinstance(outcome, Skipped):
                if outcome.record in stored:
                    return False
            elif stored.get(outcome[0].id) != replace(outcome[0], warnings=()) or not np.allclose(
                prepared.source[outcome[0].id], outcome[1], atol=1e-3
            ):
                return False
            advance(1, "")
    with suppress(OSError):
        memo.parent.mkdir(parents=True, exist_ok=True)
        memo.touch()
    return True
