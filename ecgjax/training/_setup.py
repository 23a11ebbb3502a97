"""From a recipe and folders to a run that is ready to train. Nothing here writes to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._files import printable
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import Model, is_own
from ecgjax.data._dataset import open_for_training
from ecgjax.data.pipeline._sampling import DRAWS_VERSION
from ecgjax.data.pipeline._targets import check_class_weights
from ecgjax.models._registry import names, options_of
from ecgjax.models._variables import HEAD, Network
from ecgjax.models.beats._beat_context import BeatContext
from ecgjax.runs._own_code import resolve
from ecgjax.runs._parts import Parts
from ecgjax.runs._run import (
    Manifest,
    Run,
    abstract_variables,
    build_model,
    current_versions,
    example_shape,
)
from ecgjax.runtime._mesh import round_up
from ecgjax.training.tasks._kinds import Task
from ecgjax.training.tasks._partition import divide


class Plan(NamedTuple):
    run: Run
    task: Task
    parts: Parts


def with_model_defaults(config: Config, card: Card) -> Config:
    if is_own(config.model.name):
        return config
    model = Model(name=config.model.name, **options_of(build_model(config, card)))
    return config.model_copy(update={"model": model})


def check_batch_size(config: Config, devices: int = 0) -> None:
    size, parts = config.train.batch_size, config.train.accumulate
    devices = devices or jax.device_count()
    if size % (parts * devices):
        each = f" and train.accumulate = {parts} parts" if parts > 1 else ""
        raise EcgjaxError(
            f"train.batch_size = {size} does not divide among {devices} device(s){each}; "
            f"set it to {round_up(size, parts * devices)}, or use fewer"
        )


def check_model(config: Config, card: Card) -> None:
    """That the card and the model suit the task and its input, before any is read."""
    name, model = config.model.name, build_model(config, card)
    choices = names(denoisers=bool(config.denoise), segmenters=bool(config.segment))
    if not is_own(name) and name not in choices:
        raise EcgjaxError(
            f"model.name = {name} is no model for {config.task}; choose {some(choices)}"
        )
    if not config.denoise and bool(card.annotations) != bool(config.beats or config.segment):
        remedy = "a recipe with [beats]" if card.annotations else "a card with annotations"
        raise EcgjaxError(f"the card {config.data.card} does not label {config.task}; use {remedy}")
    in_context = bool(config.beats and config.beats.context)
    if in_context != isinstance(model, BeatContext):
        raise EcgjaxError(
            "beats.context = true and model.name = beat_context go together; set both"
        )
    if is_own(name):
        _check_own_model(model, config, len(config.targets or card.classes))
    else:
        abstract_variables(model, config)


def _check_own_model(model: Network, config: Config, outputs: int) -> None:
    """`outputs` is 0 while the classes are not known."""
    name, signal = config.model.name, jax.ShapeDtypeStruct((3, *example_shape(config)), "float32")
    try:
        variables = abstract_variables(model, config)
        found = getattr(jax.eval_shape(model.apply, variables, signal), "shape", None)
    except TypeError as error:
        if "__call__()" not in str(error):
            raise
        raise EcgjaxError(f"model {name}: {error}; it must take (signal, meta, train)") from error
    wanted = signal.shape if config.denoise else (3, outputs)
    wanted = (*signal.shape, outputs) if config.segment else wanted
    if found != wanted and wanted[-1]:
        raise EcgjaxError(
            f"model {name}: turns {signal.shape} into {found}, and the task needs {wanted}; "
            "end it in a dense layer of num_classes outputs"
        )
    needs_head = config.train.trunk_rate < 1 or config.train.start_at_prior
    if needs_head and HEAD not in variables.get("params", {}):
        raise EcgjaxError(
            f"model {name}: train.trunk_rate and train.start_at_prior need to know its last "
            f"layer; name that '{HEAD}'"
        )


def make_plan(
    config: Config, card: Card, folders: Sequence[Path], out: Path, draws: int = DRAWS_VERSION
) -> Plan:
    listing, dataset = open_for_training(folders, config, card)
    check_class_weights(config.train, dataset.card)
    if card.classes != dataset.card.classes and is_own(config.model.name):
        check_model(config, dataset.card)
    try:
        task, parts, left_out, notes, scales = divide(dataset, config)
    except EcgjaxError as error:
        raise naming(listing, error) from None
    manifest = Manifest(
        classes=config.targets or tuple(dataset.card.classes),
        scales=scales,
        config=config,
        card=dataset.card,
        data=tuple(printable(str(folder)) for folder in listing.folders),
        split_sha256=parts.digest(),
        left_out=tuple(left_out),
        notes=tuple(notes),
        simulated=any(entry.simulated for entry in dataset.entries.values()),
        draws=draws,
        versions=current_versions(),
    )
    source = resolve(config.model.name) if is_own(config.model.name) else None
    return Plan(Run(out, manifest, source), task, parts)
