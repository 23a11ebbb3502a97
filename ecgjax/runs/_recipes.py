"""Loading a recipe for a job. It may take its model and preprocessing from a pretrained run."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ecgjax._errors import EcgjaxError, about
from ecgjax.config._card import Card
from ecgjax.config._recipes import Table, load_card, load_recipe
from ecgjax.config._schema import Config
from ecgjax.config._validation import dotted
from ecgjax.data._given import Data, is_card
from ecgjax.runs._members import open_single
from ecgjax.runs._weight_files import is_weight_file
from ecgjax.runtime._storage import Place, location


def open_recipe(name: str, settings: Sequence[str] | Table = ()) -> tuple[Config, Card]:
    return load_recipe(name, settings, _settings_of)


def recipe_for(recipe: Place, data: Data, settings: Mapping[str, Any]) -> tuple[Config, Card]:
    """Load a recipe. A card named as `data` replaces its card, unless both have the same source."""
    config, card = open_recipe(os.fspath(recipe), dict(settings))
    if not is_card(data) or "data.card" in dotted(dict(settings)):
        return config, card
    if load_card(str(data)).source == card.source:
        return config, card
    return open_recipe(os.fspath(recipe), dotted(dict(settings)) | {"data.card": data})


def _settings_of(place: str) -> Table:
    """A pretrained run's model and preprocessing, and the shift that suits its slices."""
    with about("train.init_from"):
        if is_weight_file(location(place)):
            raise EcgjaxError(
                f"{place}: has weights but no settings; make a run of it with ecgjax.save"
            )
        config = open_single(place).config
    return config.model_dump(include={"model": True, "preprocess": True, "augment": {"shift"}})
