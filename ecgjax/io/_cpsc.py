"""CPSC2018 as first published: a MATLAB struct `ECG` with `sex`, `age` and `data`."""

from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._schema import Hints
from ecgjax.io._matlab import load_variable
from ecgjax.io._record import Record, millivolts_per

# The challenge numbers these 1 to 9.
CPSC_CLASSES = ("Normal", "AF", "I-AVB", "LBBB", "RBBB", "PAC", "PVC", "STD", "STE")


def read_cpsc(path: Path, hints: Hints) -> Record:
    """The form implies 500 Hz, mV and the standard leads but states none, so hints prevail."""
    struct = load_variable(path, "ECG", simplify=True)
    if not isinstance(struct, dict) or "data" not in struct:
        raise EcgjaxError(
            f"has neither a header nor CPSC2018's ECG struct; put {path.stem}.hea beside it"
        )
    leads = hints.leads or STANDARD_LEADS
    data = np.atleast_2d(struct["data"])
    if data.ndim != 2 or data.dtype.kind not in "iuf" or len(leads) not in data.shape:
        raise EcgjaxError(
            f"ECG.data has shape {data.shape}, not numbers for {len(leads)} leads; "
            "if leads are missing, name those present with --leads"
        )
    signal = data.T if data.shape[0] == len(leads) else data
    return Record(
        signal * millivolts_per(hints.units or "mV"),
        hints.fs or 500,
        leads,
        struct.get("age"),
        struct.get("sex"),
        name=path.stem,
    )
