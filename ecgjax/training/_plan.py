"""From a recipe and folders to a run that is ready to train. Nothing here writes to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._files import printable
from ecgjax.config._card import Card
from ecgjax.config._schema import Config, Model
from ecgjax.data._dataset import Dataset, open_for_training
from ecgjax.data._entries import Skipped
from ecgjax.data._labels import strata
from ecgjax.data._splits import PARTS, split_records
from ecgjax.data._targets import check_class_weights
from ecgjax.models._registry import options_of
from ecgjax.training._mesh import round_up
from ecgjax.training._run import (
    Manifest,
    Member,
    Parts,
    Run,
    abstract_variables,
    build_model,
    current_versions,
)

_CROSSING = "the table puts its patient, or a copy of it, in a held-out part too"
_SEVERAL = "have several labels and train on the first; data.card=custom_multilabel takes all"


class Plan(NamedTuple):
    run: Run
    dataset: Dataset
    parts: Parts


def with_model_defaults(config: Config, card: Card) -> Config:
    model = Model(name=config.model.name, **options_of(build_model(config, card)))
    return config.model_copy(update={"model": model})


def check_batch_size(config: Config) -> None:
    size, parts, devices = config.train.batch_size, config.train.accumulate, jax.device_count()
    if size % (parts * devices):
        each = f" and train.accumulate = {parts} parts" if parts > 1 else ""
        raise EcgjaxError(
            f"train.batch_size = {size} does not divide among {devices} device(s){each}; "
            f"set it to {round_up(size, parts * devices)}, or use fewer"
        )


def check_model(config: Config, card: Card) -> None:
    """That the model takes this input, before any is read."""
    abstract_variables(build_model(config, card), config)


def make_plan(config: Config, card: Card, folders: Sequence[Path], out: Path) -> Plan:
    listing, dataset = open_for_training(folders, config, card)
    check_class_weights(config.train, dataset.card)
    try:
        parts, notes = _split(dataset, config)
    except EcgjaxError as error:
        raise naming(listing, error) from None
    placed = {member.id for part in PARTS for member in getattr(parts, part)}
    crossing = [Skipped(name, _CROSSING) for name in dataset.usable() if name not in placed]
    manifest = Manifest(
        classes=tuple(dataset.card.classes),
        config=config,
        card=dataset.card,
        data=tuple(printable(str(folder)) for folder in listing.folders),
        split_sha256=parts.digest(),
        left_out=(*crossing, *dataset.left_out()),
        notes=tuple(notes),
        simulated=any(entry.simulated for entry in dataset.entries.values()),
        versions=current_versions(),
    )
    return Plan(Run(out, manifest), dataset, parts)


def _split(dataset: Dataset, config: Config) -> tuple[Parts, list[str]]:
    names, multilabel = list(dataset.card.classes), dataset.card.multilabel
    classes = {name: dataset.classes[name] for name in dataset.usable()}
    if not any(classes.values()):
        first = next(iter(dataset.entries))
        reason = dataset.ineligible.get(first) or dataset.why_no_class(first)
        raise EcgjaxError(
            f"no usable records, as none is labelled {some(names, 9)} ({first}: "
            f"{reason}); check data.card, and the Dx comments or "
            "label table"
        )
    ids, notes = split_records(
        [dataset.entries[name] for name in classes],
        strata(classes, multilabel),
        config.split,
        given=dataset.parts if config.split.given else None,
        spread=classes if multilabel else None,
    )
    for part, members in ids.items():
        present = {i for name in members for i in classes[name][: None if multilabel else 1]}
        if members and (absent := [name for i, name in enumerate(names) if i not in present]):
            notes.append(f"the {part} part has no record of {some(absent, 9)}")
    if negatives := [name for name, own in classes.items() if not own]:
        notes.append(f"{len(negatives)} record(s) count as having no class: {some(negatives)}")
    if dataset.card.classes_from_labels and not multilabel:
        several = [name for name, own in classes.items() if len(own) > 1]
        notes += [f"{len(several)} record(s) {_SEVERAL}: {some(several)}"] if several else []

    def member(name: str) -> Member:
        entry, own = dataset.entries[name], tuple(names[i] for i in classes[name])
        return Member(id=name, patient=entry.patient, fingerprint=entry.fingerprint, classes=own)

    parts = Parts(**{part: tuple(map(member, members)) for part, members in ids.items()})
    return parts, notes + dataset.doubts(list(classes))
