"""ecgjax data."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli._options import Folders, Leads, Rate, Recipe, Settings, Units, resolve_recipe

app = typer.Typer(help="List databases, prepare a folder, or simulate one.")


@app.command("list")
def list_cards() -> None:
    """The databases that have a card."""
    from ecgjax.cli._print import print_table
    from ecgjax.config._recipes import load_card, shipped

    cards = {name: load_card(name) for name in shipped("datasets")}
    rows = [[name, c.title, ", ".join(c.classes), c.licence, c.source] for name, c in cards.items()]
    print_table([["Card", "Database", "Classes", "Licence", "Source"], *rows])


@app.command()
def prepare(
    recipe: Recipe,
    data: Folders = None,
    settings: Settings = None,
    fs: Rate = None,
    units: Units = None,
    leads: Leads = None,
) -> None:
    """Prepare folders for a recipe ahead of training, and list what it would skip."""
    config, card = resolve_recipe(recipe, settings, fs, units, leads)

    from ecgjax.data._dataset import open_dataset, training_folders
    from ecgjax.data._folders import list_records

    listing = list_records(training_folders(data or (), config))
    dataset = open_dataset(listing, card, config.preprocess, config.data.hints())
    left_out = dataset.left_out()
    usable = sum(map(bool, dataset.classes.values()))
    print(f"{usable} records usable, {len(left_out)} skipped; prepared in {dataset.source.folder}")
    for item in left_out:
        print(f"{item.record}: {item.reason}")


@app.command()
def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder.")],
    patients: Annotated[int, typer.Option(min=1, help="Some get two records.")] = 720,
    seed: Annotated[int, typer.Option(min=0, help="Other seeds give other patients.")] = 0,
) -> None:
    """Write simulated 12-lead WFDB records of the nine CPSC2018 classes."""
    from ecgjax.data import _simulate

    records = _simulate.simulate(out.expanduser(), patients, seed)
    print(f"{out}: {records} simulated records of {patients} patients")
