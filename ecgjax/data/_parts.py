"""Which of a data set's records are in the training, the validation and the test part."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.data._classes import Classes, strata
from ecgjax.data._dataset import Dataset
from ecgjax.data._splits import UNLISTED, split_records
from ecgjax.io._skipped import Skipped

_CROSSING = "the table puts its patient, or a copy of it, in a held-out part too"
_QUANTILES = (0.2, 0.4, 0.6, 0.8)


def part_records(
    dataset: Dataset, config: Config
) -> tuple[dict[str, list[str]], list[Skipped], list[str]]:
    """For a task on whole records: the ids of each part, all that are left out, and notes."""
    usable, unlisted = listed(dataset, config, dataset.usable())
    if dataset.targets:
        ids, crossing, notes = by_patient(dataset, config, _by_value(dataset, usable))
        return ids, [*crossing, *unlisted, *dataset.left_out()], notes
    names, multilabel = list(dataset.card.classes), dataset.card.multilabel
    classes = {name: dataset.classes[name] for name in usable}
    if not any(classes.values()):
        first = next(iter(dataset.entries))
        reason = dataset.ineligible.get(first) or dataset.why_no_class(first)
        raise EcgjaxError(
            f"no usable records, as none is labelled {some(names, 9)} ({first}: "
            f"{reason}); check data.card, and the Dx comments or "
            "label table"
        )
    spread = classes if multilabel else None
    ids, crossing, notes = by_patient(dataset, config, strata(classes, multilabel), spread)
    return ids, [*crossing, *unlisted, *dataset.left_out()], notes


def _by_value(dataset: Dataset, names: Sequence[str]) -> dict[str, int]:
    """Strata for a regression: the fifths of its first target."""
    if not names:
        raise EcgjaxError(
            f"no usable records, as none has a value of {' or '.join(dataset.targets)}; put a "
            "labels.csv with the column record and a column for every target in the folder, or "
            "give it to --reference"
        )
    first = np.nan_to_num([dataset.values[name][0] for name in names])
    return dict(
        zip(names, np.digitize(first, np.quantile(first, _QUANTILES)).tolist(), strict=True)
    )


def listed(
    dataset: Dataset, config: Config, names: Sequence[str]
) -> tuple[list[str], list[Skipped]]:
    """A card that names its parts' records admits no others."""
    applies = config.split.given and dataset.card.parts
    unlisted = set(names) - set(dataset.parts) if applies else set()
    kept = [name for name in names if name not in unlisted]
    left_out = [Skipped(name, UNLISTED) for name in names if name in unlisted]
    if unlisted:
        require_some(kept, left_out)
    return kept, left_out


def require_some(usable: Iterable[str], left_out: Sequence[Skipped]) -> None:
    if not list(usable):
        first = f" ({left_out[0].record}: {left_out[0].reason})" if left_out else ""
        raise EcgjaxError(f"no usable records{first}; check --data")


def by_patient(
    dataset: Dataset,
    config: Config,
    stratum: Mapping[str, int],
    spread: Mapping[str, Classes] | None = None,
) -> tuple[dict[str, list[str]], list[Skipped], list[str]]:
    """The ids of each part, the records that are in none, and notes."""
    given = dataset.parts if config.split.given else None
    entries = [dataset.entries[name] for name in stratum]
    ids, notes = split_records(entries, stratum, config.split, given, spread)
    placed = {name for own in ids.values() for name in own}
    if given and dataset.card.parts:
        have = {name.rpartition("/")[2] for name in stratum}
        if absent := [n for own in dataset.card.parts.values() for n in own if n not in have]:
            notes.append(f"{len(absent)} record(s) of the card's parts are missing: {some(absent)}")
    return ids, [Skipped(name, _CROSSING) for name in stratum if name not in placed], notes
