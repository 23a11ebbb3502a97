"""A design in which every two options that may go together meet in some row.

    python tests/pairwise_design.py

Drawing it takes a while, so this writes it to a file. A test checks that the file is complete.
"""

import csv
import functools
import itertools
from pathlib import Path

import covertable
from easy_problems import CLASSIFIERS, MODELS, OWN, TASKS

from ecgjax import EcgjaxError
from ecgjax.config._recipes import _nested
from ecgjax.config._schema import Config
from ecgjax.config._validation import dotted, validate

FILE = Path(__file__).parent / "tasks/pairwise.csv"
DONOR = "a run of the same model"
SWITCHES = {
    "train.accumulate": 4,
    "train.precision": "bfloat16",
    "train.matmul_precision": "highest",
    "train.remat": True,
    "train.ema_decay": 0.9,
    "train.start_at_prior": True,
    "train.checkpoint_every": 70,
    "train.patience": 3,
    "train.balance": True,
    "optimizer.momentum": 0.8,
    "optimizer.weight_decay": 1e-3,
    "optimizer.clip_norm": 1.0,
    "optimizer.warmup": 0.1,
    "augment.shift": 8,
    "augment.noise": 0.3,
    "augment.lead_gain": 1.3,
    "augment.lead_dropout": 0.1,
    "augment.shorten": 0.2,
    "augment.offset": 0.1,
    "augment.lead_mix": 0.2,
    "augment.on_device": True,
    "augment.mixup": 0.2,
    "augment.function": f"{OWN}:jitter",
}
BY_LAYER = {"train.layer_decay": 0.9, "train.probe_first": 0.2, "train.init_map": {"a": "b"}}
RESIDENT = {"train.data_on_device": True, "train.steps_per_dispatch": 3}
SUBSETS = {"augment.lead_subsets": 0.3, "preprocess.missing_leads": "zero"}
# Each factor's levels, and the keys that a level sets.
FACTORS = {
    **{key.partition(".")[2]: {"off": {}, "on": {key: x}} for key, x in SWITCHES.items()},
    "workers": {"off": {}, "on": {"train.workers": 0, **RESIDENT}},
    "optimizer": {
        "adamw": {},
        "adam": {"optimizer.name": "adam"},
        "sgd": {"optimizer.name": "sgd", "optimizer.learning_rate": 0.1},
        "muon": {"optimizer.name": "muon", "optimizer.learning_rate": 0.04},
        "user's": {"optimizer.name": f"{OWN}:signed"},
    },
    "schedule": {
        name: {"optimizer.schedule": name, **more}
        for name, more in {
            **{name: {} for name in ("constant", "cosine", "linear")},
            "step": {"optimizer.decay": 0.5, "optimizer.decay_at": [0.7]},
            "plateau": {"optimizer.decay": 0.5, "optimizer.decay_patience": 1},
            "exponential": {"optimizer.epoch_decays": [0.98]},
        }.items()
    },
    "monitor": {
        name: {"train.monitor": name}
        for name in ("loss", "last", "macro_f1", "micro_f1", "accuracy", "macro_auc")
    },
    "loss": {
        "ours": {},
        "absolute": {"train.loss": "absolute"},
        "shaped": {"train.label_smoothing": 0.05, "train.focal_gamma": 1},
        "user's": {"train.loss": f"{OWN}:LOSS"},
    },
    "class_weights": {
        name: {"train.class_weights": name} for name in ("none", "inverse", "inverse_log")
    },
    "start": {
        "new": {},
        "slow trunk": {"train.init_from": DONOR, "train.trunk_rate": 0.1, **BY_LAYER},
        "frozen trunk": {"train.init_from": DONOR, "train.trunk_rate": 0.0},
    },
    "leads": {
        "all": {},
        "subsets": SUBSETS
        | {"augment.lead_sets": [["I"], []], "augment.handheld": 0.3, "augment.printout": 0.1},
    },
    "model": {name: {"model.name": model["name"]} for name, model in CLASSIFIERS.items()},
    "task": TASKS,
}


def settings_of(row):
    """A pair without a task is tried on one that takes nearly all options."""
    task = row.get("task", "regression" if row.get("loss") == "absolute" else "classes")
    levels = (FACTORS[factor][level] for factor, level in row.items())
    return functools.reduce(dict.__or__, map(dotted, levels), dotted(TASKS[task]))


def refusal(row):
    if "task" in row and "model" in row and row["model"] not in MODELS[row["task"]]:
        return "the model is for another task; choose another"
    try:
        validate(Config, _nested(settings_of(row)), "recipe")
    except EcgjaxError as error:
        return str(error)


def pairs_of(row):
    return set(itertools.combinations(sorted(row.items()), 2))


def allowed_and_refused():
    """Every pair of levels."""
    levels = [[(factor, level) for level in FACTORS[factor]] for factor in FACTORS]
    pairs = [dict(x) for two in itertools.combinations(levels, 2) for x in itertools.product(*two)]
    refused = list(filter(refusal, pairs))
    return [pair for pair in pairs if pair not in refused], refused


def draw():
    """A refused row would test none of its other pairs, so rows are drawn without those."""

    def either_differs(pair):
        each = [{"operator": "ne", "left": key, "value": level} for key, level in pair.items()]
        return {"operator": "or", "conditions": each}

    factors = {factor: list(levels) for factor, levels in FACTORS.items()}
    return covertable.make(factors, constraints=list(map(either_differs, allowed_and_refused()[1])))


if __name__ == "__main__":
    with FILE.open("w") as file:
        writer = csv.DictWriter(file, list(FACTORS)[::-1], lineterminator="\n")
        writer.writeheader()
        writer.writerows(draw())
