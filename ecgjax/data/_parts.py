"""Assigns a data set's records to the training, validation and test splits."""

from collections.abc import Iterable, Mapping, Sequence

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.data._classes import Classes
from ecgjax.data._dataset import Dataset
from ecgjax.data._splits import UNLISTED, split_records
from ecgjax.io._skipped import Skipped

_NO_SPLIT = "no_split"  # as EchoNext's table writes it
_CROSSING = "the table puts its patient, or a copy of it, in a held-out split too"


def listed(
    dataset: Dataset, config: Config, names: Sequence[str]
) -> tuple[list[str], list[Skipped]]:
    """The records kept, and those left out. A card that lists its splits admits no others."""
    applies = config.split.given and dataset.card.parts and not config.split.column
    unlisted = set(names) - set(dataset.parts) if applies else set()
    if config.split.given and not config.split.test_folds:
        unlisted |= {name for name in names if dataset.parts.get(name) == _NO_SPLIT}
    kept = [name for name in names if name not in unlisted]
    left_out = [Skipped(name, UNLISTED) for name in names if name in unlisted]
    if unlisted:
        require_usable(kept, left_out)
    return kept, left_out


def require_usable(usable: Iterable[str], left_out: Sequence[Skipped]) -> None:
    if not list(usable):
        first = f" ({left_out[0].record}: {left_out[0].reason})" if left_out else ""
        raise EcgjaxError(f"no usable records{first}; check --data")


def by_patient(
    dataset: Dataset,
    config: Config,
    stratum: Mapping[str, int],
    spread: Mapping[str, Classes] | None = None,
) -> tuple[dict[str, list[str]], list[Skipped], list[str]]:
    """Split by patient. Returns each split's ids, the records that are in no split, and notes."""
    rule = config.split
    given = dataset.parts if rule.column or (rule.given and not rule.test_folds) else None
    entries = [dataset.entries[name] for name in stratum]
    ids, notes = split_records(entries, stratum, rule, given, spread)
    placed = {name for names in ids.values() for name in names}
    crossing = [name for name in stratum if name not in placed]
    if crossing and rule.column:
        patients = {dataset.entries[name].patient or name for name in crossing}
        notes.append(
            f"{len(patients)} patient(s) have records on both sides of split.column, so "
            f"{len(crossing)} record(s) are kept out of training: {some(crossing)}"
        )
    if rule.test_folds and dataset.parts and rule.given and not rule.column:
        notes.append("the folds take the place of the table's or the card's split")
    if given and dataset.card.parts and not rule.column:
        have = {name.rpartition("/")[2] for name in stratum}
        if absent := [n for part in dataset.card.parts.values() for n in part if n not in have]:
            notes.append(f"{len(absent)} record(s) of the card's parts are missing: {some(absent)}")
    return ids, [Skipped(name, _CROSSING) for name in crossing], notes
