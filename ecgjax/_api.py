"""`train` and `evaluate`. Unlike the commands, they leave the process as they found it."""

import os
import signal
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecgjax._errors import EcgjaxError, Interrupted, suggest
from ecgjax._progress import say, warn
from ecgjax.config._recipes import load_card
from ecgjax.config._schema import dotted
from ecgjax.data._given import Data, locate_data, recipe_for
from ecgjax.evaluation._by_task import evaluate_runs
from ecgjax.evaluation._ensemble import Combine, open_all
from ecgjax.evaluation._matching import card_of, with_labels
from ecgjax.evaluation._outputs import check_destination
from ecgjax.evaluation._records import Request
from ecgjax.evaluation._result import Result
from ecgjax.inference._predictor import Predictor, runs_of
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._read import make_hints
from ecgjax.runs._own_code import name_of, own_code
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import on_first
from ecgjax.runtime._storage import Place, location

if TYPE_CHECKING:
    from ecgjax.config._card import Card
    from ecgjax.config._schema import Config

_KEYS = {"model": "model.name", "loss": "train.loss", "optimizer": "optimizer.name"}


def train(
    recipe: Place,
    data: Data = None,
    out: Place | None = None,
    set: Mapping[str, Any] | None = None,
    model: Any = None,
    loss: Any = None,
    optimizer: Any = None,
) -> Predictor:
    """Train a recipe, as `ecgjax train` does. The same call again resumes it.

    Args:
        recipe: a recipe's name or path.
        data: a folder or several, a card's name, or Records. A card's database is downloaded.
        out: the run's folder, or `gs://BUCKET/RUN`. Without one, it is a new temporary folder.
        set: changes to the recipe, by dotted key: `{"train.steps": 500}`.
        model: your own Linen or NNX module, as a class or an instance, or the name of one of ours.
        loss: your own function of the outputs and the labels. Its mean is minimised.
        optimizer: your own Optax optimiser, or a function from the learning rate to one, which
            then follows the recipe's schedule.

    Returns:
        The best checkpoint, as `load` would open it.

    Raises:
        EcgjaxError: the recipe, the data or the folder is not sound.

    Examples:
        >>> small = {"data.simulate": 27, "model.widths": [2], "train.steps": 2}
        >>> train("chapman_fast", set={"data.card": "cpsc2018", **small}).classes[:2]
        ['Normal', 'AF']
    """
    settings, objects = dotted(dict(set or {})), {}
    for role, given in {"model": model, "loss": loss, "optimizer": optimizer}.items():
        if isinstance(given, str):
            settings[_KEYS[role]] = given
        elif given is not None:
            settings[_KEYS[role]] = name = name_of(role, given)
            objects[name] = given
    with own_code(objects):
        config, card = recipe_for(recipe, data, settings)
        folders = locate_data(data).folders
        folder = location(on_first(lambda: tempfile.mkdtemp("", "ecgjax-")) if out is None else out)
        try:
            say(train_recipe(config, card, folders, folder))
        except Interrupted as stop:  # saved by now, so the signal can have its usual effect
            signal.raise_signal(stop.signal)
            raise KeyboardInterrupt from None
        return Predictor(Run.open(folder))


def train_recipe(config: "Config", card: "Card", folders: Sequence[Path], out: Path) -> str:
    """What `train` and the command share. It gives a line about the outcome."""
    from ecgjax.training import _train  # evaluating does without the trainer

    if config.sweep.factors or config.sweep.rows:
        warn("the recipe has a [sweep], which only `ecgjax sweep` runs; this trains one model")
    run, selection = _train.train(config, card, folders, out)
    best = {key.removeprefix("validation_"): value for key, value in selection.best.items()}
    forms = {"snr_db": "SNR {:.1f} dB", "mae": "MAE {:.3g}", "macro_f1": "macro F1 {:.3f}"}
    figures = [f"loss {best['loss']:.3f}", *(forms[k].format(best[k]) for k in forms if k in best)]
    return (
        f"{run.folder}: trained {selection.validated} steps"
        f"{' on simulated records' * run.manifest.simulated}; "
        f"best at step {selection.best_step}, with validation {' and '.join(figures)}"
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
        data: a folder or several, a card's name, or Records. Without it, the run's own data.
        out: a folder for the report and the other files. Without one, nothing is written.
        split: "train", "validation", "test" or "all". It is "all" with `data`, and else "test".
        reference: a table of labels, in place of the data's own.
        card: the data's card, by name or path, if its classes are not the run's.
        label_map: a CSV file that pairs the run's classes with the data's.
        label_columns: the table's columns of labels, where those are in doubt.
        by: subgroups to score apart: "sex", "age", or columns of the label table.
        challenge: whether to write the CinC Challenges' file for each record as well.
        combine: "mean" or "vote", for an ensemble of classifiers.
        weights: the CinC Challenge's table of weights, for its score.
        fs: the rate, for files that do not state it.
        units: the units, for files that do not state them.
        leads: the leads' names, for files that do not state them.
        trust_code: whether a run whose model is a user's own may run that code.

    Raises:
        EcgjaxError: a run, the data or an argument is not sound.

    Examples:
        >>> import numpy as np, ecgjax
        >>> record = ecgjax.Record(np.sin(np.arange(2000) / 20)[:, None], 200, ["II"], name="a")
        >>> evaluate("ptbxl", [record]).predictions.record.tolist()
        ['a']
    """
    if combine not in ("mean", "vote"):
        raise EcgjaxError(f"combine = {combine}: {suggest(combine, ('mean', 'vote'))}")
    if out is not None:
        on_first(lambda: check_destination(location(out)))
    items = [runs] if isinstance(runs, str | os.PathLike | Predictor) else runs
    with own_code(trust=trust_code):
        members = open_all(
            run
            for own in items
            for run in (runs_of(own) if isinstance(own, Predictor) else [location(own)])
        )
    given, table, credit = locate_data(data), _path(reference), _path(weights)
    hints, by = make_hints(fs, units, leads), [by] if isinstance(by, str) else by
    columns = [label_columns] if isinstance(label_columns, str) else label_columns
    request = Request(
        given.folders, split, table, hints, credit, given.order, by=by, label_columns=columns
    )
    request = replace(request, combine=combine, challenge=challenge)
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
