"""`save`: a run from weights that were trained elsewhere."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ecgjax._api import with_user_code
from ecgjax._errors import EcgjaxError, about, some
from ecgjax._progress import say
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import is_user_code
from ecgjax.inference._predictor import Predictor, runs_of
from ecgjax.runs._checkpoints import named_leaves
from ecgjax.runs._matching import match
from ecgjax.runs._recipes import recipe_for
from ecgjax.runs._run import Manifest, Run, current_versions
from ecgjax.runs._user_code import resolve, store_model, user_code, write_model
from ecgjax.runs._weight_files import read_weight_file
from ecgjax.runtime._storage import Place, children, location
from ecgjax.tasks._parts import Parts
from ecgjax.training._setup import check_model, with_model_defaults

_INHERITED = {"scales", "hidden", "covariates", "simulated"}  # keys of the manifest


def save(
    out: Place,
    variables: Mapping[str, Any] | Place,
    like: Predictor | Place,
    model: Any = None,
    classes: Sequence[str] | None = None,
    *,
    set: Mapping[str, Any] | None = None,
) -> Predictor:
    """Make a run of weights from your own loop or from PyTorch. It opens like any other.

    Nothing is validated, so its probabilities are not calibrated, and its thresholds are 0.5.

    Args:
        out: a new folder for the run.
        variables: Flax variables, a state dict of arrays in PyTorch's layout, or a `.safetensors`
            or `.npz` file of one. They must fill every weight of the model.
        like: a Predictor or a recipe, which gives the task, the preprocessing and the model.
        model: a custom module or a built-in model's name, in place of that model.
        classes: the name of each output, in place of the classes of `like`.
        set: changes to the recipe, by dotted key. `train.init_map` renames a state dict's layers.

    Raises:
        EcgjaxError: the weights do not fit the model, or `out` is not empty.
    """
    if (folder := location(out)).is_file() or children(folder):
        raise EcgjaxError(f"{folder}: is not empty; choose a new folder")
    base = _single_run(like) if isinstance(like, Predictor) else None
    settings, objects = with_user_code(set, model, None, None)
    keeps_model = base is not None and "model.name" not in settings
    if base and keeps_model and base.source:
        objects[base.config.model.name] = base.source
    with user_code(objects):
        if isinstance(like, Predictor):
            assert base
            bare = base.config.train.model_copy(update={"init_map": {}})
            config = with_keys(base.config.model_copy(update={"train": bare}), settings, base.name)
            card = base.manifest.card
        else:
            config, card = recipe_for(like, None, settings)
        card = _with_classes(config, card, classes)
        check_model(config := with_model_defaults(config, card), card)
        parts = Parts(train=(), validation=(), test=(), inherited=base.seen if base else ())
        facts = {key: getattr(base.manifest, key) for key in _INHERITED} if base else {}
        name = config.model.name
        manifest = _manifest(config, card, parts, facts)
        run = Run(folder, manifest, resolve(name) if is_user_code(name) else None)
        weights = _all_weights(variables, run)

        thresholds = [0.5] * len(card.classes) * run.task.heads[0].HAS_THRESHOLDS
        run.best.save(0, weights, {"thresholds": thresholds})
        if base and keeps_model:
            write_model(name, base.stored_model(), folder)
        elif is_user_code(name):
            store_model(name, folder)
        run.write(parts)
        return Predictor(Run.open(folder))


def _single_run(like: Predictor) -> Run:
    if len(runs := runs_of(like)) > 1:
        raise EcgjaxError("like: is an ensemble; save each of its .members, and load them together")
    return runs[0]


def _with_classes(config: Config, card: Card, classes: Sequence[str] | None) -> Card:
    if config.targets is not None:
        raise EcgjaxError(
            "like: an outcome model needs validation records; give these weights to "
            "train.init_from instead"
        )
    has_classes = config.task in ("records", "beats", "segmentation", "features")
    if classes is None and (card.classes or not has_classes):
        return card
    if not has_classes:
        raise EcgjaxError(f"classes: {config.task} has none; leave them out")
    names = [] if classes is None or isinstance(classes, str) else list(map(str, classes))
    if len({name.casefold() for name in names}) < max(len(names), 2):
        raise EcgjaxError("classes: the run needs two or more different names; give them in a list")
    if names == list(card.classes):
        return card
    kept = card.model_dump(include={"multilabel", "annotations"})
    return Card(title="Your own records", classes=dict.fromkeys(names, ()), **kept)


def _manifest(config: Config, card: Card, parts: Parts, inherited: dict[str, Any]) -> Manifest:
    facts: dict[str, Any] = dict.fromkeys(("data", "left_out", "notes"), ())
    facts |= {"scales": [(0, 1)] * len(config.target_names), "simulated": False} | inherited
    if len(facts.get("covariates", ())) != len(config.covariates.columns):
        raise EcgjaxError("like: [covariates] need their scales; give a Predictor that has them")
    if len(facts["scales"]) != len(config.target_names):
        raise EcgjaxError("like: has other targets; give a recipe in its place")
    return Manifest(
        classes=config.target_names or tuple(card.classes),
        config=config,
        card=card,
        split_sha256=parts.digest(),
        versions=current_versions(),
        imported=True,
        **facts,
    )


def _all_weights(variables: Mapping[str, Any] | Place, run: Run) -> Any:
    if isinstance(variables, str | os.PathLike):
        arrays = read_weight_file(location(variables))
    else:
        arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(dict(variables)).items()}
    with about("variables"):
        matched = match(arrays, like := run.abstract_variables(), run.config.train.init_map)
        if matched.new:
            unused = f", and {some(matched.skipped)} found no place" * bool(matched.skipped)
            raise EcgjaxError(
                f"nothing fills {some(matched.new)}{unused}; check the model, the classes and "
                "train.init_map"
            )
    if matched.skipped:
        say(f"{run.folder}: {matched}")
    leaves = [matched.weights[name] for name in named_leaves(like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
