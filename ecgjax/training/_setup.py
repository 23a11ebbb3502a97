"""Setting up a run from a recipe and data folders, without writing to the run folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ecgjax._errors import EcgjaxError
from ecgjax._files import printable
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import Model, is_user_code
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, WITH_REPAIR
from ecgjax.models._encoder import Encoder
from ecgjax.models._registry import options_of
from ecgjax.models._variables import HEAD, Network
from ecgjax.runs._checkpoints import shapes_of
from ecgjax.runs._run import (
    Manifest,
    Run,
    abstract_variables,
    build_model,
    current_versions,
)
from ecgjax.runs._user_code import resolve
from ecgjax.runtime._mesh import round_up
from ecgjax.tasks._baseline import fit_baseline
from ecgjax.tasks._objective import Coefficients
from ecgjax.tasks._setup import Setup, set_up
from ecgjax.tasks._task import Task, task_of


class Plan(NamedTuple):
    run: Run
    setup: Setup


def with_model_defaults(config: Config, card: Card) -> Config:
    if is_user_code(config.model.name):
        return config
    network = build_model(config, card)
    network = network.classifier if isinstance(network, Encoder) else network
    model = Model(name=config.model.name, **options_of(network))
    return config.model_copy(update={"model": model})


def check_batch_size(config: Config, devices: int = 0) -> None:
    size, microbatches = config.train.batch_size, config.train.accumulate
    devices = devices or jax.device_count()
    if size % (microbatches * devices):
        each = f" and train.accumulate = {microbatches}" if microbatches > 1 else ""
        raise EcgjaxError(
            f"train.batch_size = {size} does not divide among {devices} device(s){each}; "
            f"set it to {round_up(size, microbatches * devices)}, or use fewer"
        )


def check_model(config: Config, card: Card) -> None:
    """Check that the card and the model suit the task, before any record is read."""
    model, task = build_model(config, card), task_of(config, card)
    task.check(config, card)
    if not is_user_code(config.model.name):
        abstract_variables(model, task)
    elif not _is_guessed(task):
        _check_custom_model(model, config, task)


def _is_guessed(task: Task) -> bool:
    """Whether the task's shapes are not known until its table is read."""
    return bool(task.outcomes or task.unit.encodings)


def _check_custom_model(model: Network, config: Config, task: Task) -> None:
    name, spec = config.model.name, task.batch_spec(3)
    signal, expected = spec["signal"], spec["outputs"].shape
    try:
        variables = abstract_variables(model, task)
        shape = getattr(jax.eval_shape(model.apply, variables, signal, spec["meta"]), "shape", None)
    except TypeError as error:
        if "__call__()" not in str(error):
            raise
        raise EcgjaxError(f"model {name}: {error}; it must take (signal, meta, train)") from error
    if shape != expected and expected[-1]:  # which is 0 while the classes are not known
        raise EcgjaxError(
            f"model {name}: turns {signal.shape} into {shape}, and the task needs {expected}; "
            "end it in a dense layer of num_classes outputs"
        )
    head, at_prior = variables.get("params", {}).get(HEAD), task.starts_at_prior(config.train)
    if head is None and (config.train.slows_trunk or at_prior):
        raise EcgjaxError(
            f"model {name}: train.trunk_rate and train.start_at_prior need to know its last "
            f"layer; name that '{HEAD}'"
        )
    if at_prior and expected[-1] and shapes_of(head).get("bias") != expected[-1:]:
        raise EcgjaxError(
            f"model {name}: train.start_at_prior needs a bias for each class in its layer "
            f"'{HEAD}'; add one, or set it to false"
        )


def make_plan(
    config: Config,
    card: Card,
    folders: Sequence[Path],
    out: Path,
    draws: int = DRAWS_VERSION,
    hidden: Sequence[str] | None = None,
    baseline: Coefficients = (),
) -> Plan:
    unrepaired = {"preprocess": config.preprocess.model_copy(update={"repair": False})}
    as_begun = config if draws >= WITH_REPAIR else config.model_copy(update=unrepaired)
    setup = set_up(as_begun, card, folders, draws, hidden)
    dataset, (parts, left_out, notes, *_) = setup.dataset, setup.division
    if is_user_code(config.model.name) and (
        setup.task != task_of(config, card) or _is_guessed(setup.task)
    ):
        _check_custom_model(
            setup.task.network(config.model, resolve(config.model.name)), config, setup.task
        )
    manifest = Manifest(
        classes=setup.task.outputs or tuple(dataset.card.classes),
        scales=setup.fitted.scales,
        levels=setup.fitted.levels,
        covariates=setup.fitted.covariates,
        baseline=baseline or fit_baseline(setup.task, dataset.truth(setup.division.labelled)),
        hidden=setup.task.hidden,
        config=config,
        card=dataset.card,
        data=tuple(printable(str(folder)) for folder in setup.listing.folders),
        split_sha256=parts.digest(),
        left_out=tuple(left_out),
        notes=tuple(notes),
        simulated=any(entry.simulated for entry in dataset.entries.values()),
        draws=draws,
        versions=current_versions(),
    )
    source = resolve(config.model.name) if is_user_code(config.model.name) else None
    return Plan(Run(out, manifest, source), setup)
