"""The Hefei Hi-Tech Cup's records: text with lead names, but no sampling rate or units."""

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._signals import Stored

_LEADS = ["I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]


def assume_hefei(stored: Stored, table: np.ndarray, has_spaces: bool, hints: Hints) -> None:
    """Whole numbers for Hefei's eight leads imply 500 Hz and 4.88 µV. Derived leads may follow."""
    names = [channel.name for channel in stored.channels if not channel.units]
    if len(names) != table.shape[1] or set(names[:8]) != set(_LEADS):
        return
    counts = table[:, :8]
    if set(names) <= set(STANDARD_LEADS) and np.array_equal(counts, counts.round(), equal_nan=True):
        stored.usual = Hints(fs=500, units="4.88uV")
        if (names != _LEADS or not has_spaces) and not (hints.fs and hints.units):
            stored.warnings.append("is taken as Hefei's (500 Hz, 4.88 µV); confirm with flags")
