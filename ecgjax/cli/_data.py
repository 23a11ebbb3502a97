"""The `ecgjax data` commands."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ecgjax.cli import _options as options

app = typer.Typer(help="List, download, check, prepare or simulate records, or clear the cache.")


@app.command("list")
def list_cards() -> None:
    """List the databases that have a card (a dataset definition)."""
    from ecgjax._errors import some
    from ecgjax.config._recipes import load_card, shipped

    for name in shipped("datasets"):
        card = load_card(name)
        classes = some(list(card.classes), 9) or "your labels"
        labels = f"{'any' if card.multilabel else 'one'} of {classes}"
        labels = f"the outcomes {some(list(card.targets), 2)}" if card.targets else labels
        print(f"{name}: {card.title}\n  {labels}")
        offer = "downloadable" if card.download else ""
        if origin := "; ".join(filter(None, (card.source, card.licence, offer))):
            print(f"  {origin}")


@app.command()
@options.as_command
def download(
    name: Annotated[str, typer.Argument(metavar="CARD", help="A card's name or path.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: a folder named after the card.")
    ] = None,
) -> None:
    """Download a database and verify every file. Run it again to resume or repair."""
    from ecgjax.config._recipes import load_card
    from ecgjax.data._download import download_card

    card, folder = load_card(name), out or Path(Path(name).stem)
    fetched, kept = download_card(name, card, folder)
    print(f"{folder}: {fetched} files fetched and {kept} already there; all match their checksums")
    if card.licence or card.citation:
        print(f"Licence: {card.licence or 'see the source'}. Cite: {card.citation or card.source}")


@app.command()
@options.as_command
def check(
    data: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders of records.")],
    *,
    recipe: Annotated[str, typer.Option(help="The recipe to check the data against.")] = "custom",
    card: Annotated[str | None, typer.Option(metavar="NAME", help="The data's card.")] = None,
    overrides: options.Overrides,
    as_json: options.AsJson = False,
) -> None:
    """Show what folders hold, what looks wrong, and what training would skip.

    If the labels would stop training, it ends with the same error.
    """
    if card:
        settings = [*(overrides.settings or ()), f"data.card={json.dumps(card)}"]
        overrides = overrides._replace(settings=settings)
    config, data_card = options.resolve_recipe(recipe, overrides)

    from ecgjax._errors import EcgjaxError
    from ecgjax._progress import warn
    from ecgjax.data._splits import TooFewToSplit
    from ecgjax.data._survey import survey
    from ecgjax.tasks._setup import set_up
    from ecgjax.tasks._task import task_of

    task = task_of(config, data_card)
    stats, scanned = survey(data, config, data_card, task.needs_class)
    if as_json:
        print(json.dumps(stats, indent=1), flush=True)
    else:
        _print_survey(stats, recipe)
    task.check(config, data_card)
    try:
        set_up(config, data_card, data, scanned=scanned)
    except EcgjaxError as error:
        if not isinstance(error.__context__, TooFewToSplit):  # which `about` has wrapped
            raise
        warn(f"training would stop: {error}")


def _print_survey(stats: dict[str, Any], recipe: str) -> None:
    from ecgjax._errors import some
    from ecgjax._progress import warn
    from ecgjax.io._skipped import Skipped, by_cause

    print(f"{stats['records']:,} records, of which the recipe {recipe} can use {stats['usable']:,}")
    titles = {
        "formats": "formats",
        "rates_hz": "rates (Hz)",
        "leads": "leads",
        "classes": "classes",
    }
    for key, title in titles.items():
        counts = [f"{name} ({count:,})" for name, count in stats[key].items()]
        print(f"{title}: {some(counts, 80 if key == 'classes' else 5) or 'none'}")
    if unmapped := [f"{name} ({n:,})" for name, n in stats["labels_without_class"].items()]:
        print(f"labels without a class: {some(unmapped, 20)}")
    print(
        "lengths: {min:g} to {max:g} s, with a median of {median:g} s".format(**stats["duration_s"])
    )
    print(
        "patients: {patients:,}; records without a patient id: {without_patient:,}, without an "
        "age: {without_age:,}, without a sex: {without_sex:,}".format(**stats)
    )
    odd = [f"{name} spans {mv:g} mV" for name, mv in stats["odd_units"].items()]
    print(f"units that look wrong: {some(odd, 3) or 'none'}")
    copies = [" = ".join(ids[:4]) for ids in stats["duplicates"]]
    print(f"duplicate signals: {some(copies) or 'none'}")
    causes = by_cause([Skipped(**item) for item in stats["skipped"]])
    print(f"skipped: {len(stats['skipped']):,}", *causes, sep="\n  ", flush=True)
    warn(*stats["warnings"], *(f"{k}: {some(v)}" for k, v in stats["doubts"].items()))


@app.command()
@options.as_command
def prepare(
    recipe: options.Recipe,
    *,
    data: options.Folders = None,
    overrides: options.Overrides,
) -> None:
    """Prepare folders for a recipe ahead of training, and count what it would skip."""
    config, card = options.resolve_recipe(recipe, overrides)

    from ecgjax._progress import warn
    from ecgjax.data._dataset import open_for_training
    from ecgjax.io._skipped import by_cause, write_skipped
    from ecgjax.runtime._cache import cache_folder
    from ecgjax.tasks._task import task_of

    _, dataset = open_for_training(data or (), config, card)
    usable, left_out, doubts = task_of(config, dataset.card).unit.survey(dataset, config)
    warn(*doubts)
    print(f"{usable} records usable, {len(left_out)} skipped; prepared in {dataset.source.folder}")
    lists = cache_folder() / "prepared" / dataset.source.folder.name  # never a read-only one
    lists.mkdir(parents=True, exist_ok=True)
    listed = write_skipped(left_out, lists)
    if left_out:
        print(*by_cause(left_out), f"All are listed in {listed}", sep="\n")


@app.command()
@options.as_command
def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder.")],
    patients: Annotated[int, typer.Option(min=1, help="How many. Some get two records.")] = 720,
    seed: Annotated[int, typer.Option(min=0, help="Other seeds give other patients.")] = 0,
) -> None:
    """Write simulated 12-lead WFDB records of the nine CPSC2018 classes."""
    from ecgjax.simulate import _patients

    records = _patients.simulate(out, patients, seed)
    print(f"{out}: {records} simulated records of {patients} patients")


@app.command()
def clean(
    days: Annotated[float, typer.Option(min=0, help="Keep entries used within N days.")] = 0,
    everything: Annotated[
        bool, typer.Option("--all", help="Also downloads, and Records given in Python.")
    ] = False,
    only_list: Annotated[bool, typer.Option("--list", help="List, and remove nothing.")] = False,
) -> None:
    """Remove what can be rebuilt from the local cache, unless a running job is reading it."""
    from ecgjax.runtime._cache import (
        REBUILDABLE_KINDS,
        SOURCE_DATA_KINDS,
        bytes_of,
        cache_folder,
        unused,
    )
    from ecgjax.runtime._storage import remove

    total = 0
    for kind in (*REBUILDABLE_KINDS, *SOURCE_DATA_KINDS * everything):
        entries = list(unused([kind], days))
        total += (size := sum(map(bytes_of, entries)))
        for entry in () if only_list else entries:
            remove(entry)
        if entries:
            print(f"{kind}: {len(entries)} entries, {size / 1e6:,.1f} MB")
    print(f"{cache_folder()}: {total / 1e6:,.1f} MB {'can be freed' if only_list else 'freed'}")
