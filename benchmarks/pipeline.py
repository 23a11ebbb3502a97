"""The input pipeline's throughput, in examples for each second of CPU time.

    python benchmarks/pipeline.py PTBXL CPSC2018

DSE-ResNet's augmented slices of (8192, 12) are each read from the prepared file, as if no record
fitted the memory. The first pass, in which each record's checksum is checked, is not timed. The
last line is the whole loop with its log, on a model too small to take any time.
"""

import sys
import tempfile
import time
from pathlib import Path

import grain
from timing import machine, rate

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.data.pipeline._pipeline import Feed, Pipeline
from ecgjax.runtime._heap import keep_freed_memory
from ecgjax.tasks._setup import set_up
from ecgjax.tasks.units._records import NO_CACHE

PTBXL, CPSC2018 = map(Path, sys.argv[1:3])
AUGMENTED = {"augment": {"shift": 500, "noise": 1, "lead_gain": 1.5, "lead_dropout": 0.2}}
STEPS, ROUNDS = 70, 5


def timed(batches: grain.MapDataset, examples: int, stride: int = 1) -> str:
    seconds = []
    for first in range(0, STEPS * (ROUNDS + 1), STEPS):
        start = time.process_time()
        for step in range(first, first + STEPS):
            batches[step * stride]
        seconds.append(time.process_time() - start)
    return rate(seconds[1:], STEPS * examples * stride)


def of_feed(recipe: str, folder: Path, feed: Feed, settings: dict, readers: int = 1) -> str:
    config, card = load_recipe(recipe, settings)
    pipeline = Pipeline(set_up(config, card, [folder]).examples(readers), config)
    return timed(pipeline.sent(feed), config.train.batch_size, feed.steps)


def steps_of_the_loop() -> float:
    times, loop = {}, {"steps": 20_000, "batch_size": 1, "eval_every": 20_000}
    loop |= {"data_on_device": True, "steps_per_dispatch": 64}
    tiny = {"model": {"widths": [1], "kernel_size": 1}, "preprocess.slice_length": 8}
    tiny |= {"data": {"card": "cpsc2018", "simulate": 27}, "optimizer.name": "sgd", "train": loop}

    def note(step: int, _: dict) -> None:
        times.setdefault(step, time.perf_counter())

    with tempfile.TemporaryDirectory() as out:
        ecgjax.train("chapman_fast", out=out, set=tiny, callbacks=[note])
    return 18_000 / (times[19_000] - times[1000])


if __name__ == "__main__":
    print(machine())
    print("ecgjax.data.dataset, ptbxl_best:", timed(ecgjax.data.dataset("ptbxl_best", PTBXL), 256))
    keep_freed_memory()  # as every training does
    for feed in (Feed("finished"), Feed("16 bits"), Feed("indices", 32)):
        print(feed.form, flush=True)
        for recipe in ("ptbxl_quick", "ptbxl_best"):
            print(f"  {recipe}:", of_feed(recipe, PTBXL, feed, {"train.batch_size": 1024}))
        print("  DSE-ResNet:", of_feed("cpsc2018_dse_resnet", CPSC2018, feed, AUGMENTED, NO_CACHE))
    print(f"steps a second: {steps_of_the_loop():.0f}")
