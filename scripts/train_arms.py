"""Train the MLP that detects swapped arm electrodes, and put it in the package.

    python scripts/train_arms.py PTBXL

It learns from 5,000 records of folds 1 to 8, each as it is and with its arms swapped, and with or
without its chest leads. benchmarks/quality.py scores it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.neural_network import MLPClassifier

import ecgjax
from ecgjax.measurement._arms import LEADS, NAME, beat_features, median_beat
from ecgjax.measurement._peaks import find_peaks
from ecgjax.measurement._quality import WINDOW_S
from ecgjax.runs._perceptron import store_perceptron
from ecgjax.signal import arrange_leads

SWAP = np.eye(len(LEADS))
SWAP[0, :2] = -1  # I turns over, and II becomes III

if __name__ == "__main__":
    folder, rng, features, truth = Path(sys.argv[1]), np.random.default_rng(0), [], []
    table = pd.read_csv(folder / "ptbxl_database.csv").query("strat_fold <= 8")
    for name in table.filename_lr.sample(5000, random_state=0):
        record = ecgjax.read_record(folder / name)
        signal = arrange_leads(record.signal, record.leads, LEADS)
        two = signal[:, [1, 4]]
        if (
            len(peaks := find_peaks(two, np.zeros(two.shape, bool), record.fs, WINDOW_S).samples)
            > 1
        ):
            beat = median_beat(signal, record.fs, peaks)
            for share in (1, 1, 0.5, 0):
                varied = (
                    beat * np.append([1, 1], rng.random(6) < share) * np.exp(rng.normal(0, 0.3))
                )
                varied = np.roll(varied, rng.integers(-1, 2), axis=0)
                features += [beat_features(varied), beat_features(varied @ SWAP)]
                truth += [False, True]
    model = MLPClassifier((32,), alpha=0.05, batch_size=256, max_iter=30, random_state=0)
    store_perceptron(NAME, model.fit(np.array(features, np.float32), truth))
