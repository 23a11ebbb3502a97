"""Truncate and alter a file of each format at random, and read it.

python tests/damage.py --cases 2000
"""

import argparse
import faulthandler
import logging
import re
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from formats import FORMATS, ecg, written

from ecgjax import EcgjaxError, read_record

MAX_BYTES = 2**28  # beyond what the imports and the sound files take
HANG_S = 30
PIECES = [
    b"\0" * 4,
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"9" * 9,
    b"-1",
    b"1e99",
    b"nan",
    b"\n",
    b'"',
    b",",
]


def damaged(data, rng):
    """Half of the changes are near the start, where the headers are."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 3, 10])):
        place = rng.integers(min(len(data), rng.choice([300, 4000, 2**30, 2**30])) + 1)
        piece = PIECES[rng.integers(len(PIECES))]
        match rng.integers(8):
            case 0:
                del data[place:]
            case 1:
                del data[place : place + rng.integers(1, 40)]
            case 2:
                data[place:place] = piece
            case 3 | 4:
                data[place : place + len(piece)] = piece
            case _:
                data[place : place + 1] = rng.bytes(1)
    return data


def peak_bytes():
    """Not `getrusage`'s, which starts at the parent's."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def read_damaged(path, flags, cases, rng):
    """How often each outcome came, and the longest time."""
    files = {file: file.read_bytes() for file in sorted(path.parent.iterdir())}
    outcomes, slowest_s = Counter(), 0.0
    for _ in range(cases):
        file = list(files)[rng.integers(len(files))]
        file.write_bytes(damaged(files[file], rng))
        faulthandler.dump_traceback_later(HANG_S, exit=True)
        began = time.perf_counter()
        try:
            signal = read_record(path, **flags).signal
            assert signal.dtype == np.float32
            outcomes["read"] += 1
        except EcgjaxError as error:
            assert str(error).startswith(str(path.with_name("r"))), error
            assert "\n" not in str(error), error
            outcomes["refused"] += 1
        slowest_s = max(slowest_s, time.perf_counter() - began)
        faulthandler.cancel_dump_traceback_later()
        file.write_bytes(files[file])
    return outcomes, slowest_s


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(FORMATS))
    parser.add_argument("--cases", type=int, default=2000, help="of each format")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    faulthandler.enable()
    logging.disable()  # as the commands do for pydicom

    with tempfile.TemporaryDirectory() as scratch:
        sound = {kind: written(Path(scratch, kind), kind, ecg(1)) for kind in arguments.kinds}
        for path, flags in sound.values():
            read_record(path, **flags)
        before = peak_bytes()
        for kind, (path, flags) in sound.items():
            rng = np.random.default_rng([arguments.seed, *kind.encode()])
            outcomes, slowest_s = read_damaged(path, flags, arguments.cases, rng)
            grown = peak_bytes() - before
            print(
                f"{kind}: {dict(outcomes)}, at most {slowest_s:.2f} s and {grown / 1e6:.0f} MB",
                flush=True,
            )
            assert outcomes["refused"]
            assert grown < MAX_BYTES
