"""Balanced batches, and whatever takes every n-th row of one."""

import numpy as np
import pytest
from helpers import batches_of

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.runs._run import Run
from ecgjax.tasks._setup import set_up


@pytest.mark.parametrize(("task", "classes"), [("binary", 2), ("classes", 4), ("beats", 3)])
def test_every_row_of_a_batch_gets_every_class_alike(problems, task, classes):
    changes = {"train.balance": True, "train.batch_size": 12}
    config, card = load_recipe(str(problems.recipe), problems.settings(task) | changes)
    examples = set_up(config, card, [problems.data(task)]).examples()
    has = np.eye(classes)[[batch["label"] for batch in batches_of(examples, config, 0, 200)]]
    assert (has.sum(axis=1) == 12 // classes).all()
    assert np.abs(has.mean(axis=0) - 1 / classes).max() < 0.12


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize(
    "other", [{"train.accumulate": 4}, {"model.name": "resnet1d", "model.members": 4}]
)
def test_balanced_parts_and_members_learn_chapmans_rhythms(real, tmp_path, other):
    small = {"model.stem_width": 16, "model.widths": [16, 24, 32, 32], "model.head_width": 32}
    settings = {
        "train.balance": True,
        "train.steps": 250,
        **other,
        **(small if "model.members" in other else {}),
    }
    run = ecgjax.train("chapman_fast", real / "chapman", tmp_path, settings)
    assert ecgjax.evaluate(run).metrics["macro_auc"] > 0.98


@pytest.mark.parametrize("model", ["lcnn", "ours"])
def test_two_classes_start_at_their_prior(problems, tmp_path, model):
    """The Lead CNN has one logit for both."""
    still = {"train.start_at_prior": True, "train.steps": 1, "optimizer.learning_rate": 1e-9}
    run = problems.train("binary", tmp_path, still, model)
    bias = np.asarray(run.variables["params"]["head"]["bias"])
    slow = np.mean([member.classes == ("slow",) for member in Run.open(tmp_path).parts.train])
    assert np.diff(bias, prepend=0)[-1] == pytest.approx(np.log(slow / (1 - slow)), abs=0.03)
