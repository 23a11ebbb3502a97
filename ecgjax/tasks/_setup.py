"""Building a task and its split data set from a recipe and data folders."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.data._classes import LabelMap
from ecgjax.data._dataset import Dataset, Scanned, open_for_training
from ecgjax.data.pipeline._examples import Examples
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, WITH_UNKNOWNS
from ecgjax.io._folders import Listing
from ecgjax.tasks._covariates import Covariate
from ecgjax.tasks._leaks import repeated_covariates
from ecgjax.tasks._task import Fitted, Scales, Task, task_of
from ecgjax.tasks.units._unit import Division

_RETRAIN = "train it anew in another folder"


@dataclass(frozen=True)
class Setup:
    config: Config
    draws: int
    listing: Listing
    dataset: Dataset
    division: Division
    fitted: Fitted
    task: Task

    @property
    def over_known(self) -> bool:
        """`Objective.over_known`. If every label is known, the step need not count them."""
        truth = self.dataset.truth(self.division.labelled)
        is_complete = truth.classes and not any(truth.unknown) and not np.isnan(truth.values).any()
        return self.draws >= WITH_UNKNOWNS and not is_complete

    def examples(self, readers: int = 1) -> Examples:
        """The training examples, for one of `readers` processes sharing this machine's memory."""
        encode = partial(self.task.labels, settings=self.config.train)
        return self.division.examples(encode, self.draws, readers)


def set_up(
    config: Config,
    card: Card,
    folders: Sequence[Path],
    draws: int = DRAWS_VERSION,
    hidden: Sequence[str] | None = None,
    scanned: Scanned | None = None,
) -> Setup:
    """Open and split the data. A resumed run passes its original `draws` and `hidden`."""
    is_legacy = draws < WITH_UNKNOWNS
    if config.regression and config.data.label_columns and not is_legacy:
        raise EcgjaxError(
            "data.label_columns names classes, and regression.targets names numbers; a model "
            "learns one or the other, so drop one of them"
        )
    scanned = task_of(config, card).unit.scan(folders) or scanned
    listing, dataset = open_for_training(folders, config, card, draws, scanned)
    weights, classes = config.train.class_weights, list(dataset.card.classes)
    if not isinstance(weights, str) and len(weights) != len(classes):
        raise EcgjaxError(
            f"train.class_weights has {len(weights)} numbers for the {len(classes)} classes "
            f"{some(classes, 9)}; give one for each, in that order"
        )
    with about(listing):
        division = task_of(config, dataset.card).unit.divide(dataset, config)
        fitted = _fit(config, dataset, division.labelled)

    names, columns = division.labelled, config.data.label_columns
    repeated = repeated_covariates(dataset, names, columns) if names else []
    task = task_of(
        config, dataset.card, fitted._replace(hidden=repeated if hidden is None else hidden)
    )
    for name in filter(task.unit.covariates.__contains__, repeated):
        if name not in task.hidden:
            division.notes.append(f"the labels repeat the {name}, an input of this run; {_RETRAIN}")
        elif name not in map(str.casefold, config.target_names):
            division.notes.append(f"the labels repeat the {name}, so the model is not given it")
    if task.outcomes and not any(dataset.entries[name].patient for name in names):
        division.notes.append(
            "no record names its patient, so each counts as one; if patients "
            "have several, add a column 'patient'"
        )
    division.notes.extend(_unmapped_statements(dataset))
    division.notes.extend(_option_warnings(config, is_legacy))
    return Setup(config, draws, listing, dataset, division, fitted, task)


def _unmapped_statements(dataset: Dataset) -> list[str]:
    """Cards leave out codes on purpose, but a statement in words may be a synonym of a class."""
    if not dataset.card.multilabel or dataset.targets:
        return []
    counts = LabelMap(dataset.card).unmapped(dataset.labels.values())
    listed = [f"{label} ({count:,})" for label, count in counts.items() if label != label.upper()]
    note = f"the card has no class for these labels, so they count as no finding: {some(listed, 8)}"
    return [f"{note}; `ecgjax data check --json` lists them all"] * bool(listed)


def _option_warnings(config: Config, is_legacy: bool) -> list[str]:
    train, notes = config.train, []
    if train.balance and train.class_weights in ("inverse", "inverse_log"):
        notes.append("train.balance and train.class_weights both favour rare classes; one will do")
    if train.loss and config.denoise and config.denoise.loss != "squared":
        notes.append("train.loss takes the place of denoise.loss, which only validation uses")
    shares = train.accumulate * config.model.options.get("members", 1) if is_legacy else 1
    if train.balance and shares != 1:
        notes.append(f"this run's microbatches or members may each lack some classes; {_RETRAIN}")
    return notes


def _fit(config: Config, dataset: Dataset, names: Sequence[str]) -> Fitted:
    """Scales and encodings, from the training records alone."""
    truth, levels = dataset.truth(names), dataset.cohort.levels
    covariates = tuple(
        Covariate.fit(title, [person.value(title) for person in truth.people])
        for title in config.covariates.columns
    )
    if not config.targets:
        return Fitted(_target_scales(dataset, names), covariates=covariates)
    values, task = np.array(truth.values), task_of(config, dataset.card, Fitted(levels=levels))
    for head in task.outcomes:
        if fault := head.fault(values):
            raise EcgjaxError(f"{head.name} {fault}; check its columns and its keys in [targets]")
    if len(set(task.outputs)) < len(task.outputs):
        raise EcgjaxError(
            f"two targets have an output of one name ({some(task.outputs, 12)}); rename one"
        )
    columns = [values[:, head.column] for head in task.outcomes]
    scales = tuple((float(np.nanmean(x)), float(np.nanstd(x)) or 1.0) for x in columns)
    return Fitted(scales, (), levels, covariates)


def _target_scales(dataset: Dataset, names: Sequence[str]) -> Scales:
    known = [x[~np.isnan(x)] for x in np.array([dataset.values[name] for name in names]).T]
    for target, values in zip(dataset.targets, known, strict=True):
        if len(set(values.tolist())) < 2:
            raise EcgjaxError(
                f"{target} has no two different values among the training records; check that one "
                "label table has a column for every target"
            )
    return tuple((float(values.mean()), float(values.std())) for values in known)
