"""Checks that an output folder is empty, or holds the same job to resume."""

from pathlib import Path
from typing import Any

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.config._schema import CODE_KEYS, Config
from ecgjax.config._training_keys import is_user_code
from ecgjax.config._validation import dotted
from ecgjax.runtime._storage import children

# These change no weight beyond rounding. A card is compared by its content.
_MAY_CHANGE_ON_RESUME = (
    "beats.normal_boost",
    "data.card",
    "data.reference",  # the labels themselves are compared
    "data.label_columns",
    "model.conv",
    "train.checkpoint_every",
    "train.data_on_device",
    "train.processes",
    "train.profile",
    "train.remat",
    "train.side_by_side",
    "train.steps_per_dispatch",
    "train.workers",
)
_LABELLING_CARD_KEYS = {
    "annotations",
    "classes_from_labels",
    "multilabel",
    "only_alone",
    "otherwise",
    "superclasses",
}


def is_begun(out: Path, marker: str) -> bool:
    """Whether `out` holds the file `marker`. Without it, `out` must be absent or empty."""
    # Listed before the marker is looked for, as another job may be starting in it just now.
    used = out.is_file() or any(path.name[0] != "." for path in children(out))
    if (out / marker).exists():
        return True
    if used:
        raise EcgjaxError(f"{out}: is not empty and has no {marker}; choose a new --out")
    return False


def recipe_facts(config: Config, card: Card) -> dict[str, Any]:
    """The recipe and card settings that determine the trained weights, by dotted key."""
    flat = card.model_dump(include=_LABELLING_CARD_KEYS)
    if not card.classes_from_labels:  # each record's classes are compared too
        flat = {"classes": list(card.classes), **flat}
    flat |= dotted(config.model_dump(mode="json"))
    for key in CODE_KEYS:
        if is_user_code(flat.get(key)):  # custom code may move, since its jaxpr is compared
            flat[key] = Path(flat[key]).name
    return {key: value for key, value in flat.items() if key not in _MAY_CHANGE_ON_RESUME}


def refuse_changes(out: Path, what: str, before: dict[str, Any], now: dict[str, Any]) -> None:
    for key in now | before:
        if before.get(key) != now.get(key):
            raise EcgjaxError(
                f"{out}: holds a {what} with {key} = {before.get(key)}, not {now.get(key)}; "
                "repeat its arguments to resume, or choose a new --out"
            )


def data_changed_error(out: Path, folders: tuple[str, ...]) -> EcgjaxError:
    return EcgjaxError(
        f"{out}: was trained on other records or labels than {', '.join(folders)} holds now; "
        "restore the data or choose a new --out"
    )
