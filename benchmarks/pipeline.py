"""Input pipeline throughput, in augmented DSE-ResNet slices (8192, 12) a second. Linux only.

    python benchmarks/pipeline.py CPSC2018

No record is kept in memory, so every slice is read from the prepared file. The first pass, in which
each record's checksum is checked, is not timed.
"""

import itertools
import os
import sys
import time
from pathlib import Path

from timing import machine, rate

from ecgjax.config._recipes import load_recipe
from ecgjax.data._dataset import open_for_training
from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.runtime._heap import keep_freed_memory
from ecgjax.tasks._task import task_of

AUGMENTED = {"shift": 500, "noise": 1, "lead_gain": 1.5, "lead_dropout": 0.2}
STEPS, ROUNDS = 100, 7


def measure(on_device: bool, processes: int = 0, hosts: int = 1) -> str:
    settings = {"augment": AUGMENTED | {"on_device": on_device}, "train.batch_size": 16 * hosts}
    config, card = load_recipe("cpsc2018_dse_resnet", settings)
    _, dataset = open_for_training([Path(sys.argv[1])], config, card)
    names = dataset.usable()
    labels = task_of(config, card).labels(dataset.truth(names), config.train)
    examples, seconds = RecordSlices(dataset, names, config, labels, readers=2**40), []
    with Pipeline(examples, config, 0, hosts).between(0, 10**6, processes) as stream:
        for _ in range(ROUNDS + 1):
            start = time.perf_counter()
            count = sum(len(batch["signal"]) for batch in itertools.islice(stream, STEPS))
            seconds.append(time.perf_counter() - start)
    return rate(seconds[1:], count)


if __name__ == "__main__":
    keep_freed_memory()  # as every training does
    cores = os.sched_getaffinity(0)
    print(machine())
    for on_device in (False, True):
        print("noise and gains on the", "device" if on_device else "host")
        os.sched_setaffinity(0, [max(cores)])
        print("  one core        ", measure(on_device), flush=True)
        print("  as one of 8 hosts", measure(on_device, hosts=8), flush=True)
        os.sched_setaffinity(0, cores)
        for processes in (1, 2):
            print(f"  {processes} process(es)   ", measure(on_device, processes), flush=True)
