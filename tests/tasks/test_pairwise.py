"""Any two options together either train a model that learns, or are refused with a message."""

import pytest
from helpers import read_csv
from pairwise_design import (
    DONOR,
    FACTORS,
    FILE,
    allowed_and_refused,
    pairs_of,
    refusal,
    settings_of,
)

from ecgjax.config._data_keys import Augment
from ecgjax.config._training_keys import Optimizer, Train
from ecgjax.runs._run import Run

ROWS = read_csv(FILE)
OF_NUMBERS = [row for row in ROWS if row["task"] == "regression" and row["loss"] != "user's"][:2]
LOSSES = {
    "multilabel": "binary_loss",
    "regression": "huber",
    "denoising": "huber",
    "segmentation": "sample_loss",
}
# On the validation records. Chance is 0.5, 0 and a third. Silence gets 0 dB, and the input -3.
GOALS = {"macro_auc": 0.8, "r": 0.7, "macro_f1": 0.6, "snr_db": 3}


def test_the_design_has_every_key_and_every_pair_that_is_not_refused():
    sections = {"train": Train, "augment": Augment, "optimizer": Optimizer}
    keys = {f"{name}.{key}" for name, section in sections.items() for key in section.model_fields}
    varied = {key for levels in FACTORS.values() for level in levels.values() for key in level}
    # The first six are the same in all rows. Three change no weight, and the last names a layer.
    fixed = "epochs", "steps", "scale_steps_from", "scale_rate_from", "batch_size", "eval_every"
    fixed += "processes", "profile", "side_by_side", "init_only"
    assert keys - varied == {f"train.{key}" for key in fixed}

    (allowed, refused), met = allowed_and_refused(), set().union(*map(pairs_of, ROWS))
    assert [pair for pair in allowed if not pairs_of(pair) <= met] == [], "draw the design again"
    assert 50 < len(refused) < 130
    assert all("; " in refusal(pair) for pair in refused)  # the remedy follows the cause


@pytest.mark.parametrize("row", ROWS, ids=[f"{n}-{row['task']}" for n, row in enumerate(ROWS)])
def test_a_row_learns(problems, tmp_path, monkeypatch, row):
    scores = validation_scores(problems, tmp_path, monkeypatch, row)
    name = next(name for name in GOALS if f"validation_{name}" in scores)
    assert scores[f"validation_{name}"] > GOALS[name], row


@pytest.mark.parametrize("row", OF_NUMBERS, ids=[row["model"] for row in OF_NUMBERS])
def test_an_outcome_study_learns_with_a_regressions_options(problems, tmp_path, monkeypatch, row):
    study = {"regression": None, "covariates.columns": ["age", "sex"]}
    study["targets"] = {"a": "binary", "kind": "class", "period": "number"}
    scores = validation_scores(problems, tmp_path, monkeypatch, row, study)
    assert min(scores[f"validation_{key}"] for key in ("a_auc", "kind_auc", "period_r")) > 0.7


def validation_scores(problems, tmp_path, monkeypatch, row, changes=()):
    if row["task"] != "denoising":  # the others take longer to compile than to train
        unoptimised = {"xla_backend_optimization_level": 0}
        monkeypatch.setattr(
            "ecgjax.training._program.compiler_options", lambda *_, **__: unoptimised
        )
    task, settings = row["task"], settings_of(row) | {"train.eval_every": 50}
    del settings["model.name"]
    if changes:  # with a map of names, a layer that the covariates widen is refused
        settings.pop("train.init_map.a", None)
    if row["loss"] == "user's":
        settings["train.loss"] = settings["train.loss"][:-4] + LOSSES.get(task, "smoothed")
    if (task, row["optimizer"]) == ("denoising", "sgd"):  # an error in mV has small gradients
        factor = 90 if row["loss"] == "user's" else 30  # Huber's loss has smaller ones still
        settings["optimizer.learning_rate"] *= factor
        settings["optimizer.weight_decay"] = settings.get("optimizer.weight_decay", 0) / factor
    if settings.get("train.init_from") == DONOR:
        settings["train.init_from"] = problems.trained(task, row["model"]).folder
    run = Run.open(problems.train(task, tmp_path, settings | dict(changes), row["model"]).folder)
    return run.best.info(run.best_step())
