"""`train` and `evaluate`. Unlike the commands, they change no process-wide settings."""

import os
import signal
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecgjax._errors import EcgjaxError, Interrupted, suggest
from ecgjax._progress import say, warn
from ecgjax.config._recipes import load_card
from ecgjax.config._validation import dotted
from ecgjax.data._given import Data, locate_data
from ecgjax.evaluation._by_task import evaluate_runs
from ecgjax.evaluation._ensemble import Combine, open_all
from ecgjax.evaluation._matching import card_of, with_labels
from ecgjax.evaluation._outputs import check_destination
from ecgjax.evaluation._records import Request
from ecgjax.evaluation._result import Result
from ecgjax.inference._predictor import Predictor, runs_of
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._read import make_hints
from ecgjax.metrics._operating_point import Goal
from ecgjax.runs._recipes import recipe_for
from ecgjax.runs._run import Run
from ecgjax.runs._user_code import name_of, user_code
from ecgjax.runtime._hosts import on_first
from ecgjax.runtime._storage import Place, location

if TYPE_CHECKING:
    from ecgjax.config._card import Card
    from ecgjax.config._schema import Config
    from ecgjax.training._writer import Callback

_KEYS = {
    "model": "model.name",
    "loss": "train.loss",
    "optimizer": "optimizer.name",
    "augment": "augment.function",
}


def train(
    recipe: Place,
    data: Data = None,
    out: Place | None = None,
    set: Mapping[str, Any] | None = None,
    model: Any = None,
    loss: Any = None,
    optimizer: Any = None,
    *,
    augment: Any = None,
    callbacks: "Iterable[Callback]" = (),
) -> Predictor:
    """Train a recipe, as `ecgjax train` does. Repeating the call resumes the run.

    Args:
        recipe: the name or path of a recipe (a training config).
        data: one or more folders, Records, or a card's name, whose database is then downloaded.
        out: the run's folder, or `gs://BUCKET/RUN`. By default, a new temporary folder.
        set: overrides of the recipe, by dotted key: `{"train.steps": 500}`.
        model: a custom Linen or NNX module, as a class or an instance, or a built-in model's name.
        loss: a custom function of the outputs and the labels. Its mean is minimised.
        optimizer: an Optax optimiser, or a function from the learning rate to one. A function
            follows the recipe's schedule.
        augment: a pure function of one example (time, lead) and a JAX key, which returns the
            augmented example. It runs inside the step, after the recipe's augmentations and
            normalisation.
        callbacks: functions of the step and a dict of values. The first process calls them with
            each line of the log: a step's `loss` and `learning_rate`, or a validation's scores.

    Returns:
        The best checkpoint, as `load` would open it.

    Raises:
        EcgjaxError: the recipe, the data or the folder is invalid.

    Examples:
        >>> small = {"data.simulate": 27, "model.widths": [2], "train.steps": 2}
        >>> train("chapman_fast", set={"data.card": "cpsc2018", **small}).classes[:2]
        ['Normal', 'AF']
    """
    settings, objects = with_user_code(set, model, loss, optimizer, augment)
    hooks = [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, hooks)):
        raise EcgjaxError("callbacks must be functions of (step, values); pass those in a list")
    with user_code(objects):
        config, card = recipe_for(recipe, data, settings)
        folders = locate_data(data).folders
        with training_into(out) as folder:
            say(train_recipe(config, card, folders, folder, hooks))
        return Predictor(Run.open(folder))


def with_user_code(
    changes: Mapping[str, Any] | None, model: Any, loss: Any, optimizer: Any, augment: Any = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The recipe's changes by dotted key, and the user's objects by the names that those use."""
    settings, objects = dotted(dict(changes or {})), {}
    for role, given in zip(_KEYS, (model, loss, optimizer, augment), strict=True):
        if isinstance(given, str):
            settings[_KEYS[role]] = given
        elif given is not None:
            settings[_KEYS[role]] = name = name_of(role, given)
            objects[name] = given
    return settings, objects


@contextmanager
def training_into(out: Place | None) -> Iterator[Path]:
    """The output folder. A signal that stops the training inside is raised again afterwards."""
    try:
        yield location(on_first(lambda: tempfile.mkdtemp("", "ecgjax-")) if out is None else out)
    except Interrupted as stop:  # saved by now, so the signal can have its usual effect
        signal.raise_signal(stop.signal)
        raise KeyboardInterrupt from None


def train_recipe(
    config: "Config",
    card: "Card",
    folders: Sequence[Path],
    out: Path,
    callbacks: "Sequence[Callback]" = (),
) -> str:
    """Train, for both `train` and the command, and return a one-line summary."""
    from ecgjax.training import _train  # lazily, as evaluation must not import the trainer

    if config.sweep.factors or config.sweep.rows:
        warn("the recipe has a [sweep], which only the command line runs; this trains one model")
    run, selection = _train.train(config, card, folders, out, callbacks)
    best = {key.removeprefix("validation_"): value for key, value in selection.best.items()}
    forms = {"snr_db": "SNR {:.1f} dB", "mae": "MAE {:.3g}", "macro_f1": "macro F1 {:.3f}"}
    forms |= {"auc": "AUC {:.3f}", "c_index": "C-index {:.3f}"}
    forms = {"loss": "loss {:.3f}", "rank": "rank {:.0f}", "probe_auc": "probe AUC {:.3f}"} | forms
    metrics = [forms[key].format(best[key]) for key in forms if key in best]
    return (
        f"{run.folder}: trained {selection.validated} steps"
        f"{' on simulated records' * run.manifest.simulated}; "
        f"best at step {selection.best_step}, with validation {' and '.join(metrics)}"
    )


def evaluate(
    runs: Place | Predictor | Iterable[Place | Predictor],
    data: Data = None,
    out: Place | None = None,
    split: str | None = None,
    reference: Place | None = None,
    *,
    card: Place | None = None,
    label_map: Place | None = None,
    label_columns: Sequence[str] | str = (),
    by: Sequence[str] | str = (),
    sensitivity: float | None = None,
    specificity: float | None = None,
    challenge: bool = False,
    combine: Combine = "mean",
    weights: Place | None = None,
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
    trust_code: bool = False,
) -> Result:
    """Score a run, or several as an ensemble, as `ecgjax evaluate` does.

    Args:
        runs: folders, names of shipped models, or Predictors.
        data: one or more folders, a card's name, or Records. By default, the data of the run.
        out: a folder for the report and the other files. By default, nothing is written.
        split: "train", "validation", "test" or "all". Default: "all" with `data`, else "test".
        reference: a table of labels, which replaces the labels in the data.
        card: the data's card, by name or path, if its classes are not the run's.
        label_map: a CSV file that maps the run's classes to the data's.
        label_columns: the table's columns that hold labels, if that is ambiguous.
        by: subgroups to score separately: "sex", "age", or columns of the label table.
        sensitivity: what the thresholds are fixed for on the validation records, such as 0.9.
        specificity: the same, in place of `sensitivity`.
        challenge: whether to also write a CinC Challenge output file for each record.
        combine: "mean" or "vote", for an ensemble of classifiers.
        weights: the CinC Challenge's weight matrix, for the Challenge score.
        fs: the sampling rate, for files that do not state it.
        units: the units, for files that do not state them.
        leads: the leads' names, for files that do not state them.
        trust_code: whether to run the code stored with a run that has a custom model.

    Raises:
        EcgjaxError: a run, the data or an argument is invalid.

    Examples:
        >>> import numpy as np, ecgjax
        >>> record = ecgjax.Record(np.sin(np.arange(2000) / 20)[:, None], 200, ["II"], name="a")
        >>> evaluate("ptbxl", [record]).predictions.record.tolist()
        ['a']
    """
    if combine not in ("mean", "vote"):
        raise EcgjaxError(f"combine = {combine}: {suggest(combine, ('mean', 'vote'))}")
    goal = Goal(sensitivity, specificity).checked()
    if out is not None:
        on_first(lambda: check_destination(location(out)))
    items = [runs] if isinstance(runs, str | os.PathLike | Predictor) else runs
    with user_code(trust=trust_code):
        members = open_all(
            run
            for item in items
            for run in (runs_of(item) if isinstance(item, Predictor) else [location(item)])
        )
    given, table, credit = locate_data(data), _path(reference), _path(weights)
    hints, by = make_hints(fs, units, leads), [by] if isinstance(by, str) else by
    columns = [label_columns] if isinstance(label_columns, str) else label_columns
    request = Request(
        given.folders, split, table, hints, credit, given.order, by=by, label_columns=columns
    )
    request = replace(request, combine=combine, challenge=challenge, goal=goal)
    if card or label_map or challenge:
        members[0].require("records", "--card, --label-map or --challenge")
    pairs = None if label_map is None else mirrored_file(location(label_map))
    if card:
        request = replace(request, card=load_card(os.fspath(card)), label_map=pairs)
    elif pairs:
        request = replace(request, card=with_labels(card_of(members[0]), pairs))
    result = evaluate_runs(members, request)
    if out is not None:
        on_first(lambda: result.save(out))
    return result


def _path(place: Place | None) -> Path | None:
    return None if place is None else location(place)
