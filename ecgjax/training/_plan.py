"""From a recipe and folders to a run that is ready to train. Nothing here writes to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._files import printable
from ecgjax.config._schema import Card, Config, Model
from ecgjax.data._dataset import Dataset, open_dataset, training_folders
from ecgjax.data._folders import list_records
from ecgjax.data._splits import split_records
from ecgjax.models._registry import options_of
from ecgjax.training._mesh import round_up
from ecgjax.training._run import Manifest, Member, Parts, Run, build_model, current_versions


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


def make_plan(config: Config, card: Card, folders: Sequence[Path], out: Path) -> Plan:
    listing = list_records(training_folders(folders, config))
    dataset = open_dataset(listing, card, config.preprocess, config.data.hints())
    parts, notes = _split(dataset, config, card, str(listing))
    manifest = Manifest(
        classes=tuple(card.classes),
        config=config,
        card=card,
        data=tuple(printable(str(folder)) for folder in listing.folders),
        split_sha256=parts.digest(),
        left_out=dataset.left_out(),
        notes=tuple(notes),
        simulated=any(entry.simulated for entry in dataset.entries.values()),
        versions=current_versions(),
    )
    return Plan(Run(out, manifest), dataset, parts)


def _split(dataset: Dataset, config: Config, card: Card, where: str) -> tuple[Parts, list[str]]:
    names = list(card.classes)
    targets = {name: classes[0] for name, classes in dataset.classes.items() if classes}
    if not targets:
        first = dataset.unlabelled(list(dataset.entries))[0]
        raise EcgjaxError(
            f"{where}: no usable records, as none is labelled {some(names, 9)} ({first.record}: "
            f"{first.reason}); check data.card, and the Dx comments or REFERENCE.csv"
        )
    try:
        ids, notes = split_records(
            [dataset.entries[name] for name in targets], targets, config.split
        )
    except EcgjaxError as error:
        raise naming(where, error) from None
    for part, members in ids.items():
        present = {targets[name] for name in members}
        if members and (absent := [name for i, name in enumerate(names) if i not in present]):
            notes.append(f"the {part} part has no record of {some(absent, 9)}")

    def member(name: str) -> Member:
        entry, classes = dataset.entries[name], tuple(names[i] for i in dataset.classes[name])
        return Member(
            id=name, patient=entry.patient, fingerprint=entry.fingerprint, classes=classes
        )

    parts = Parts(**{part: tuple(map(member, members)) for part, members in ids.items()})
    return parts, notes + dataset.doubts(list(targets))
