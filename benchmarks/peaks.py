"""R-peak detectors on DS1 of MIT-BIH. NeuroKit2's are included if it is installed.

python benchmarks/peaks.py MITDB
"""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import sleepecg
from annotated import annotated, matches
from timing import machine
from wfdb.processing import xqrs_detect

from ecgjax.signal._peaks import find_peaks

FS = 360


def detectors() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Each takes (time, lead), with MLII first."""
    found = {
        "our vote, two leads": partial(find_peaks, fs=FS),
        "our vote, MLII": lambda signal: find_peaks(signal[:, :1], FS),
        "SleepECG": lambda signal: sleepecg.detect_heartbeats(signal[:, 0], FS),
        "wfdb XQRS": lambda signal: xqrs_detect(signal[:, 0], FS, verbose=False),
    }
    with suppress(ImportError):
        import neurokit2

        def neurokit(method: str, signal: np.ndarray) -> np.ndarray:
            cleaned = neurokit2.ecg_clean(signal[:, 0], FS, method=method)
            return np.array(neurokit2.ecg_peaks(cleaned, FS, method=method)[1]["ECG_R_Peaks"])

        for method in ("neurokit", "pantompkins1985", "kalidas2017"):
            found[f"NeuroKit2 {method}"] = partial(neurokit, method)
    return found


if __name__ == "__main__":
    print(machine())
    records = [
        (record.signal[:, :: 1 if record.leads[0] == "MLII" else -1].astype(float), samples)
        for record, samples, _ in annotated(Path(sys.argv[1]), "DS1")
    ]
    for name, detect in detectors().items():
        start = time.process_time()
        peaks = [detect(signal) for signal, _ in records]
        seconds = time.process_time() - start
        pairs = zip(records, peaks, strict=True)
        hits = np.concatenate([matches(own[1], found, FS) >= 0 for own, found in pairs])
        precision = hits.sum() / sum(map(len, peaks))
        print(
            f"{name:28} Se {hits.mean():.2%}  PPV {precision:.2%}  {seconds:5.1f} CPU s", flush=True
        )
