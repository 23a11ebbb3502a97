"""Write the examples that the recipe `swapped_arms` trains on: features of median beats.

    python scripts/arms_features.py PTBXL OUT

It takes 5,000 records of folds 1 to 8 for training, and 1,000 of fold 9 for validation. Each is
written as it is and with its arms swapped, and with all, some or none of its chest leads.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ecgjax
from ecgjax.measurement._arms import LEADS, SWAPPED, beat_features, median_beat
from ecgjax.measurement._peaks import find_peaks
from ecgjax.measurement._quality import WINDOW_S
from ecgjax.signal import arrange_leads

SWAP = np.eye(len(LEADS))
SWAP[0, :2] = -1  # I turns over, and II becomes III
rng = np.random.default_rng(0)


def varied_beats(record: ecgjax.Record) -> list[np.ndarray]:
    """Copies of the median beat, each scaled, shifted and short of chest leads at random."""
    signal = arrange_leads(record.signal, record.leads, LEADS)
    two = signal[:, [1, 4]]
    if len(peaks := find_peaks(two, np.zeros(two.shape, bool), record.fs, WINDOW_S).samples) < 2:
        return []
    beat = median_beat(signal, record.fs, peaks)
    gains = [
        np.append([1, 1], rng.random(6) < share) * np.exp(rng.normal(0, 0.3))
        for share in (1, 1, 0.5, 0)
    ]
    return [np.roll(beat * gain, rng.integers(-1, 2), axis=0) for gain in gains]


if __name__ == "__main__":
    folder, out = map(Path, sys.argv[1:])
    out.mkdir(parents=True)
    database, table = pd.read_csv(folder / "ptbxl_database.csv"), ["record,patient,split"]
    for split, folds, count in (("train", "<= 8", 5000), ("validation", "== 9", 1000)):
        for row in database.query(f"strat_fold {folds}").sample(count, random_state=0).itertuples():
            if beats := varied_beats(ecgjax.read_record(folder / row.filename_lr)):
                arrays = {
                    "correct": np.array([beat_features(beat) for beat in beats], "f"),
                    SWAPPED: np.array([beat_features(beat @ SWAP) for beat in beats], "f"),
                }
                np.savez(out / f"{row.ecg_id}.npz", **arrays)
                table.append(f"{row.ecg_id},{row.patient_id:.0f},{split}")
    (out / "labels.csv").write_text("\n".join(table) + "\n")
