"""From a recipe and folders to a trained run: everything around the loop."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from filelock import FileLock, Timeout

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._files import printable
from ecgjax._progress import say, warn
from ecgjax.config._schema import Card, Config, Model
from ecgjax.data._dataset import Dataset, open_dataset, training_folders
from ecgjax.data._folders import list_records
from ecgjax.data._splits import split_records
from ecgjax.models._registry import options_of
from ecgjax.training._loop import fit
from ecgjax.training._mesh import fill_devices
from ecgjax.training._run import Manifest, Member, Parts, Run, build_model, current_versions
from ecgjax.training._selection import Selection

_FREE_ON_RESUME = ("train.workers", "model.conv", "data.card")  # a card is compared by content


def train(config: Config, card: Card, folders: Sequence[Path], out: Path) -> tuple[Run, Selection]:
    """Start the run in `out`, or resume it. Nothing is written there until the input is sound."""
    out = out.expanduser()
    model = Model(name=config.model.name, **options_of(build_model(config, card)))
    config = config.model_copy(update={"model": model})
    if (fitting := fill_devices(config.train.batch_size)) != config.train.batch_size:
        raise EcgjaxError(
            f"train.batch_size = {config.train.batch_size} does not divide among "
            f"{jax.device_count()} devices; set it to {fitting}"
        )
    earlier = _earlier_run(out, config, card)
    if earlier and not folders and not config.data.simulate:
        folders = [Path(folder) for folder in earlier.manifest.data]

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
        versions=earlier.manifest.versions if earlier else current_versions(),
    )

    with _locked(out):
        earlier = _earlier_run(out, config, card)  # again: another job may have come first
        if earlier and earlier.manifest.split_sha256 != manifest.split_sha256:
            raise EcgjaxError(
                f"{out}: was trained on other records or labels than {listing} holds now; "
                "restore the data or choose a new --out"
            )
        run = Run(out, manifest)
        run.write(parts)
        _announce(run, parts)
        return run, fit(run, dataset, parts)


def _earlier_run(out: Path, config: Config, card: Card) -> Run | None:
    """The run that `out` already holds, if it is of this very recipe."""
    if not (out / "run.json").exists():
        if out.exists() and (out.is_file() or any(p.name[0] != "." for p in out.iterdir())):
            raise EcgjaxError(f"{out}: is not empty and has no run.json; choose a new --out")
        return None
    run = Run.open(out)
    before, now = _settings(run.config, run.manifest.card), _settings(config, card)
    for key, value in now.items():
        if key not in _FREE_ON_RESUME and before.get(key) != value:
            raise EcgjaxError(
                f"{out}: holds a run with {key} = {before.get(key)}, not {value}; "
                "repeat its arguments to resume, or choose a new --out"
            )
    return run


def _settings(config: Config, card: Card) -> dict[str, Any]:
    flat = {"classes": list(card.classes.items()), "only_alone": card.only_alone}
    for name, section in config.model_dump(mode="json").items():
        is_table = isinstance(section, dict)
        flat |= {f"{name}.{k}": v for k, v in section.items()} if is_table else {name: section}
    return flat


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


def _announce(run: Run, parts: Parts) -> None:
    left_out = run.manifest.left_out
    if left_out:
        warn(f"skipped {len(left_out)} record(s), all listed in {run.folder / 'run.json'}")
        for skipped in left_out[:5]:
            say(f"  {skipped.record}: {skipped.reason}")
    for note in run.manifest.notes:
        warn(note)
    sizes = ", ".join(f"{len(members)} {part}" for part, members in parts)
    say(f"records: {sizes}; on {jax.device_count()} {jax.default_backend()} device(s)")


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    out.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(out / ".lock").acquire(blocking=False)
    except Timeout:
        raise EcgjaxError(
            f"{out}: another job is training it; wait, or choose a new --out"
        ) from None
    with held:
        yield
