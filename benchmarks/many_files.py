"""How the time to read grows with the records in a zip, and with a label table for each patient.

    python benchmarks/many_files.py [COUNT]...

The records are one second of **simulated** noise. Listing and reading are timed, without a model.
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ecgjax import read_record
from ecgjax.io._folders import list_records, named_files
from ecgjax.io.labels._of_folders import look_up
from ecgjax.io.labels._table import Wanted


def write(folder: Path, count: int) -> None:
    for number, rng in enumerate(np.random.default_rng(0).spawn(count)):
        (patient := folder / f"p{number}").mkdir(parents=True)
        (patient / "ecg.hea").write_text("ecg 1 500 500\necg.dat 16 200/mV 16 0 0 0 0 II\n")
        rng.integers(-99, 99, 500, np.int16).tofile(patient / "ecg.dat")
        (patient / "labels.csv").write_text("record,labels\necg,AF\n")


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(count: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        write(folder := Path(scratch, "ecgs"), count)
        archive = Path(shutil.make_archive(str(folder), "zip", folder))
        zipped = seconds(lambda: [read_record(path) for _, path in named_files([archive])])
        tables = seconds(lambda: look_up(list_records([folder]), None, Wanted(), True))
    return (
        f"{count:,} records: {zipped:.2f} CPU seconds in a zip, and {tables:.2f} for their tables"
    )


if __name__ == "__main__":
    measure(2)  # for the imports
    for count in map(int, sys.argv[1:] or (200, 2000)):
        print(measure(count), flush=True)
