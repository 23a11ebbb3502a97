"""Matching the records of data folders to the rows of their label tables."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import printable
from ecgjax.io._folders import Listing
from ecgjax.io._names import bare
from ecgjax.io._skipped import Skipped
from ecgjax.io.labels._of_record import TABLE_NAMES, USER_NAMES, Found, read_table, tables_above
from ecgjax.io.labels._table import Row, Table, Wanted, path_tails

_OUTSIDE = "{} is outside --data, so its labels and split count only if --reference names it"


@dataclass(frozen=True)
class Listed:
    rows: dict[str, list[Found]]  # by record id, in order of precedence
    absent: list[Skipped]
    warnings: list[str]
    titles: dict[Path, Sequence[str]] = field(default_factory=dict)  # of each table's columns


class _Index:
    """Finds the records that a table may list, so that many small tables take linear time."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing

    def candidates(self, table: Table) -> dict[str, Path]:
        """The records in and below its folder, and any others that its remaining keys name."""
        records = self._listing.records
        if type(table) is not Table or len(self._listing.tables) == 1:
            return records
        inside = self._below.get(table.folder, {})
        used = {table.key_of(path, name) for name, path in inside.items()}
        names = (name for key in table.rows if key not in used for name in self._named.get(key, ()))
        return inside | {name: records[name] for name in names}

    @cached_property
    def stems(self) -> set[str]:
        return {bare(path.name) for path in self._listing.records.values()}

    @cached_property
    def _below(self) -> dict[Path, dict[str, Path]]:
        below: dict[Path, dict[str, Path]] = defaultdict(dict)
        for name, path in self._listing.records.items():
            for folder in path.parents:
                below[folder][name] = path
        return below

    @cached_property
    def _named(self) -> dict[str, list[str]]:
        named = defaultdict(list)
        for name, path in self._listing.records.items():
            for key in {name, *path_tails(path)}:
                named[key].append(name)
        return named


def look_up(listing: Listing, reference: Path | None, wanted: Wanted, for_classes: bool) -> Listed:
    """Find each record's table rows. A `reference` comes first, and alone supplies labels."""
    listed = Listed({name: [] for name in listing.records}, [], list(listing.warnings))
    tables = list(_tables(listing, reference, wanted, listed.warnings))
    flags = dict.fromkeys(
        label for table, in_data in tables if in_data and not reference for label in table.flags
    )
    index = _Index(listing)
    for table, in_data in tables:
        is_given, columns = table.path == reference, table.columns
        listed.titles[table.path] = table.titles
        records = index.candidates(table) if in_data and not is_given else listing.records
        rows = {
            name: row
            for name, path in records.items()
            if (row := table.row_of(path, name if in_data else None))
        }
        # A label that only another table has a column for is unknown in this table.
        titles = {label.casefold() for label in table.flags}
        if lacking := [label for label in flags if titles and label.casefold() not in titles]:
            rows = {n: replace(row, unknown=(*row.unknown, *lacking)) for n, row in rows.items()}
        if not rows and table.path.name in USER_NAMES and not is_given:
            if in_data:
                listed.warnings.append(f"{table.path} names none of the records, and is ignored")
            continue
        if table.doubt and for_classes and (is_given or (rows and in_data and not reference)):
            raise EcgjaxError(table.doubt)
        if rows:
            listed.warnings.extend(table.warnings)
        if not in_data and table.path.name in USER_NAMES:  # a test set stays unlabelled
            rows = {name: Row(index=row.index, **row.person()) for name, row in rows.items()}
            columns = {title: x for title, x in columns.items() if title not in wanted.outcomes}
            if not reference:
                listed.warnings.append(_OUTSIDE.format(printable(str(table.path))))
        if reference and not is_given:
            replaced = set(tables[0][0].columns).intersection(wanted.outcomes)
            columns = {title: x for title, x in columns.items() if title not in replaced}
        gives_labels = not rows or any(r.labels is not None or r.values for r in rows.values())
        gives_labels = gives_labels or any(title in columns for title in wanted.outcomes)
        if in_data and (is_given or not reference) and gives_labels:
            listed.absent.extend(_absent(table, records, index))
        for name, path in records.items():
            if name in rows:
                row = rows[name].without_labels() if reference and not is_given else rows[name]
                listed.rows[name].append(Found(table.path, row, is_given, columns=columns))
            elif (
                gives_labels and in_data and (is_given or (_covers(table, path) and not reference))
            ):
                listed.rows[name].append(Found(table.path, Row(labels=()), is_given, listed=False))
    for name, matches in listed.rows.items():
        if len(matches) > 1:
            matches.sort(key=lambda item: _distance(item, listing.records[name]))
    return listed


def _tables(
    listing: Listing,
    reference: Path | None,
    wanted: Wanted,
    warnings: list[str],
) -> Iterator[tuple[Table, bool]]:
    """Yield each table, and whether it is meant for the data: given, or inside its folders."""
    if reference:
        yield read_table(reference, wanted), True
    above = [path for folder in listing.on_disk for path in tables_above(folder)]
    inside = set(listing.tables)
    for path in dict.fromkeys([*listing.tables, *above]):
        if reference and path.samefile(reference):
            continue
        in_data = path in inside
        labels = in_data and not reference and not path.name.startswith("record_list")
        try:
            yield (read_table(path, wanted if labels else _metadata(wanted, reference)), in_data)
        except EcgjaxError as error:
            if in_data and not reference:
                raise
            warnings.append(f"a table is ignored: {error}")


def _metadata(wanted: Wanted, reference: Path | None) -> Wanted:
    return replace(wanted, cpsc_numbers=False, columns=() if reference else wanted.columns)


def _covers(table: Table, record: Path) -> bool:
    return table.path.name in USER_NAMES and record.is_relative_to(table.folder)


def _distance(match: Found, record: Path) -> tuple[bool, bool, int, int]:
    folder = match.table.parent
    depth = len(folder.parts) if record.is_relative_to(folder) else 0
    rank = 0 if match.given else TABLE_NAMES.index(match.table.name)
    return not match.given, not match.listed, -depth, rank


def _absent(table: Table, records: dict[str, Path], index: _Index) -> list[Skipped]:
    present = {table.key_of(path, name) for name, path in records.items()}
    return [
        Skipped(key, printable(f"{table.path} lists it, but there is no such record"))
        for key in table.rows
        if key not in present and key not in index.stems
    ]
