"""Slices a second that one core reads, cuts, augments and batches. Linux only."""

import argparse
import os
import time
from pathlib import Path

from timing import machine, rate

from ecgjax.config._recipes import load_recipe
from ecgjax.data import _batches
from ecgjax.data._dataset import open_for_training
from ecgjax.runtime._heap import keep_freed_memory
from ecgjax.signal._preprocess import input_shape

AUGMENTED = ["augment.shift=500", "augment.noise=1", "augment.lead_gain=1.5"]
RECIPES = {
    "cpsc2018_dse_resnet": [*AUGMENTED, "augment.lead_dropout=0.2"],
    "chapman_rhythm": [],
}
STEPS, ROUNDS = 40, 7


def measure(recipe: str, folder: Path, kept_share: float) -> str:
    _batches.KEPT_SHARE = kept_share
    config, card = load_recipe(recipe, RECIPES[recipe])
    _, dataset = open_for_training([folder], config, card)
    batches, seconds = _batches.TrainingBatches(dataset, dataset.usable(), config), []
    for first in range(0, STEPS * (ROUNDS + 1), STEPS):
        start = time.perf_counter()
        count = sum(len(batch["signal"]) for batch in batches.between(first, first + STEPS))
        seconds.append(time.perf_counter() - start)
    where = f"{input_shape(config.preprocess)}, from {'memory' if kept_share else 'the file'}"
    return f"{recipe:22}{where:28}{rate(seconds[1:], count)} slices/s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cpsc2018", type=Path)
    parser.add_argument("chapman", type=Path)
    folders = vars(parser.parse_args()).values()
    keep_freed_memory()  # as every training does
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(f"one of {machine()}")
    for kept in (_batches.KEPT_SHARE, 0):
        for name, data in zip(RECIPES, folders, strict=True):
            print(measure(name, data, kept), flush=True)
