"""Scoring stored predictions, once their labels are known."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import printable
from ecgjax.config._card import Card
from ecgjax.data._classes import LabelMap
from ecgjax.data._spellings import respelt
from ecgjax.evaluation.scoring._challenge_files import FOLDER, is_challenge_file, read_challenge
from ecgjax.evaluation.scoring._evaluation import (
    Evaluation,
    Labels,
    Origin,
    truth_of,
    unknown_of,
    weights_for,
)
from ecgjax.evaluation.scoring._predictions import Predictions
from ecgjax.evaluation.scoring._stored import DESCRIPTION, PREDICTIONS, entry_of, read_predictions
from ecgjax.evaluation.scoring._subgroups import find_groups
from ecgjax.io._folders import natural
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._skipped import Skipped
from ecgjax.io.labels._of_record import read_table
from ecgjax.io.labels._table import Row, Table, Wanted
from ecgjax.runtime._storage import children


def evaluation_in(folder: Path) -> Path | None:
    """The evaluation folder: `folder` itself, or its parent if it holds the Challenge files."""
    if folder.name == FOLDER and (folder.parent / DESCRIPTION).exists():
        return folder.parent
    return folder if (folder / PREDICTIONS).exists() else None


def score_stored(
    folder: Path,
    reference: Path,
    by: Sequence[str] = (),
    weights: Path | None = None,
    card: Card | None = None,
    label_columns: Sequence[str] = (),
) -> Evaluation:
    stored = evaluation_in(folder)
    if stored and card:
        raise EcgjaxError(f"{folder}: has its classes already; drop --card, or evaluate with it")
    predictions, origin = read_predictions(stored) if stored else _from_challenge(folder, card)
    card, names = predictions.card, predictions.names
    if card.annotations:
        raise EcgjaxError(f"{folder}: holds beats, which a table cannot label; use evaluate")
    table = read_table(mirrored_file(reference), Wanted.of_card(card, label_columns))
    if table.doubt:
        raise EcgjaxError(table.doubt)
    listed = {name: table.row_named(name) or Row() for name in names}
    (rows, changes), classes = respelt(listed, card), LabelMap(card)
    labels = {name: row.labels or () for name, row in rows.items()}
    known = {
        name: classes(labels[name], row.unknown)
        for name, row in rows.items()
        if classes.scores(labels[name], row.negative, row.unknown)
    }
    unknown = {name: classes.unknown(labels[name], row.unknown) for name, row in rows.items()}
    if not (truth := truth_of(names, known)):
        raise EcgjaxError(
            f"{reference}: gives no record ({some(names, 3)}) one of the classes "
            f"({some(list(card.classes))}); check its names and labels"
        )
    unscored = [
        Skipped(name, f"no class for {some(labels[name])}" if labels[name] else "no label")
        for name in names
        if name not in known
    ]
    entries = {n: replace(entry, **rows[n].person()) for n, entry in predictions.entries.items()}
    groups = find_groups(by, entries, [table.path], Table.row_named)
    skipped = {item.record: item for item in (*_unpredicted(table, listed), *origin.skipped)}
    warnings = tuple(dict.fromkeys([*origin.warnings, *table.warnings, *changes]))
    origin = origin.model_copy(update={"skipped": tuple(skipped.values()), "warnings": warnings})
    return Evaluation.of(
        replace(predictions, truth=truth, unknown=unknown_of(names, unknown), entries=entries),
        origin,
        Labels(labels, unscored, groups, weights_for(card, weights) if weights else None),
    )


def _unpredicted(table: Table, rows: dict[str, Row]) -> list[Skipped]:
    """The table's records that have no prediction, so that omitting hard ones gets noticed."""
    taken = set(map(id, rows.values()))
    reason = printable(f"{table.path} lists it, but there is no such record")
    return [Skipped(key, reason) for key, row in table.rows.items() if id(row) not in taken]


def _from_challenge(folder: Path, card: Card | None) -> tuple[Predictions, Origin]:
    paths = (path for path in children(folder) if path.name.endswith(".csv"))
    files = sorted(filter(is_challenge_file, paths), key=lambda path: natural(path.name))
    if not files:
        raise EcgjaxError(
            f"{folder}: has no {PREDICTIONS} and no Challenge's files; give the --out folder of an "
            "evaluation"
        )
    if card and not card.classes:
        raise EcgjaxError("--card: it lists no classes; drop it")
    card, answers = read_challenge([mirrored_file(path) for path in files], card)
    names, name = [printable(path.name[:-4]) for path in files], printable(str(folder))
    entries = {record: entry_of([record, "", "", ""]) for record in names}
    predictions = Predictions(card, names, entries, answers, {}, members=[(name, answers)])
    return predictions, Origin(records=f"the files in {name}")
