"""Test macro F1 after training on 100 Chapman records, from `ptbxl` and from scratch.

python benchmarks/finetune.py DATA

Each of five seeds draws its own patients: 100 to train on, 60 to validate, and the rest to test.
"""

import statistics
import sys
import tempfile

import ecgjax
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

SEEDS = range(5)
SPLIT = {"data.card": "chapman", "split.test": 0.8, "split.validation": 0.075}
WAYS = {
    "fine-tuned": ("ptbxl_finetune", {}),
    "with the trunk frozen": ("ptbxl_finetune", {"train.trunk_rate": 0}),
    "the same from scratch": ("ptbxl_finetune", {"train.init_from": None, "train.trunk_rate": 1}),
    "chapman_fast from scratch": ("chapman_fast", {"train.steps": 500}),
}


def score(recipe: str, settings: dict, seed: int) -> float:
    with tempfile.TemporaryDirectory() as out:
        keys = {**SPLIT, **settings, "seed": seed, "split.seed": seed}
        return ecgjax.evaluate(ecgjax.train(recipe, sys.argv[1], out, keys)).metrics["macro_f1"]


if __name__ == "__main__":
    keep_freed_memory()
    start_steps_inline()
    for name, way in WAYS.items():
        each = [score(*way, seed) for seed in SEEDS]
        print(f"{name}: {statistics.mean(each):.3f};", *(f"{x:.3f}" for x in each), flush=True)
