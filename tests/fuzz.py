"""Coverage-guided fuzzing of a parser of ours, under a memory cap. It needs `pip install atheris`.

python tests/fuzz.py TARGET FOLDER [SECONDS]

It ends after so many seconds of CPU time. Any error but an EcgjaxError of one line, a case that
takes over 20 s, and one that takes over 2 GB end it at once, and are saved in FOLDER.
"""

import logging
import os
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import atheris
from formats import ecg, written

for name in [name for name in sys.modules if name.startswith("ecgjax.io")]:
    del sys.modules[name]
with atheris.instrument_imports(include=["ecgjax.io"], enable_loader_override=False):
    from ecgjax import EcgjaxError
    from ecgjax.io._read import make_hints, read_file
    from ecgjax.io.labels._of_record import _read_cached
    from ecgjax.io.labels._table import Wanted

TARGETS = {  # the formats that seed it, and real files
    "wfdb": (["wfdb", "segments"], ["cases/wfdb_*/r.hea", "ludb/1.hea", "mitdb/100.hea"]),
    "text": (
        ["csv", "hefei", "watch"],
        [f"cases/{k}*/*" for k in ("apple", "op", "po", "sh", "ti")],
    ),
    "labels": ([], ["cases/*/*[ste3].csv", "ptbxl/ptbxl_database.csv", "formats/hefei/h*.txt"]),
    "mat5": (["mat5", "mat7", "cpsc"], []),
    "xml": (["muse", "aecg", "philips"], []),
    "scp": (["scp"], []),
    "ishne": (["ishne"], []),
}


def seed(target, folder):
    """The file that each case is written to."""
    (kinds, patterns), samples, path = TARGETS[target], [], folder / "labels.csv"
    for kind in kinds:
        path = written(folder / "case", kind, ecg(1)[: 400 if kind == "scp" else 60])[0]
        samples.append(path.read_bytes())
    for pattern in patterns if (real := os.environ.get("ECGJAX_TEST_DATA")) else ():
        samples += [file.read_bytes()[:2500] for file in Path(real).glob(pattern)]
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(samples):
        (folder / f"corpus/seed{number}").write_bytes(data)
    return path


def read(data):
    path.write_bytes(data)
    try:
        if target == "labels":
            _read_cached.__wrapped__(path, Wanted(len(data) % 2 == 0), ())
        else:
            read_file(path, hints)
    except EcgjaxError as error:
        assert "\n" not in str(error), error
    if time.process_time() > end:
        print(f"{target}: nothing found in {seconds:g} s of CPU time", flush=True)
        os._exit(0)


if __name__ == "__main__":
    target, folder, seconds = sys.argv[1], Path(sys.argv[2]), float([*sys.argv, 600][3])
    logging.disable()
    path, hints = seed(target, folder), make_hints(None, None, None)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
    end = time.process_time() + seconds
    limits = "-rss_limit_mb=2048", "-timeout=20", f"-artifact_prefix={folder}/"
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *limits], read)
    atheris.Fuzz()
