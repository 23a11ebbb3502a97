"""A small outcome study. A record's sine has the frequency that decides its outcomes."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from easy_problems import LEADS

RECIPE = """
[data]
card = "custom"

[preprocess]
leads = ["I", "II", "V1"]
fs = 100
band_hz = [0, 0]
slice_length = 64
normalize = "zscore"
slicing = "first"

[model]
name = "compact_cnn"
widths = [8, 8]
meta_features = 0
conv = "direct"

[optimizer]
learning_rate = 0.01
schedule = "cosine"

[train]
steps = 200
eval_every = 100
start_at_prior = true

[split]
test = 0.3
validation = 0.2
"""
TARGETS = {
    "lvsd": "binary",
    "ef": "number",
    "grade": "class",
    "death": {"kind": "event", "time": "years", "horizons": [1, 5]},
}
STUDY = {"targets": TARGETS, "covariates.columns": ["age", "sex", "creatinine", "device"]}


def cohort_table(count=480, seed=0):
    """Patients have one or two records. Creatinine adds to the hazard, and the ECG lacks it."""
    rng = np.random.default_rng(seed)
    patient = np.sort(rng.integers(count * 2 // 3 + 100, size=count))
    illness = rng.normal(size=patient.max() + 1)[patient]
    creatinine = rng.lognormal(0, 0.3, count).round(2)
    event = rng.exponential(8 * np.exp(-1.2 * illness - 1.5 * np.log(creatinine)))
    days = np.ceil(365.25 * np.minimum(event, ends := rng.uniform(0.2, 9, count)))
    first = [date(2015, 1, 1) + timedelta(int(day)) for day in rng.integers(2000, size=count)]
    table = pd.DataFrame(
        {
            "record": [f"r{number}" for number in range(count)],
            "patient": [f"p{number}" for number in patient],
            "age": rng.integers(30, 88, count),
            "sex": rng.choice(["M", "F"], count),
            "lvsd": (illness + rng.normal(0, 0.5, count) > 1).astype(int),
            "ef": (55 - 9 * illness + rng.normal(0, 3, count)).round(1),
            "grade": np.array(["none", "mild", "severe"])[np.digitize(illness, [0, 0.9])],
            "death": (event < ends).astype(int),
            "years": days / 365.25,
            "recorded": first,
            "last_seen": [day + timedelta(int(n)) for day, n in zip(first, days, strict=True)],
            "creatinine": creatinine,
            "device": rng.choice(["GE MAC", "Philips", "Schiller"], count),
            "site": np.array([*"AAB"])[patient % 3],
            "hertz": 14 + 4 * illness.clip(-3, 3),
        }
    ).astype({"lvsd": "Int64"})
    for column, share in {"lvsd": 0.1, "ef": 0.4, "grade": 0.2, "creatinine": 0.1}.items():
        table.loc[rng.random(count) < share, column] = None
    return table


def write_cohort(folder):
    """The records and their labels.csv, with the recipe beside their folder."""
    (records := folder / "ecgs").mkdir(parents=True)
    rng, table = np.random.default_rng(1), cohort_table()
    for name, hertz in zip(table.record, table.hertz, strict=True):
        phases = hertz * np.arange(64)[:, None] / 100 + rng.random()
        signal = np.sin(2 * np.pi * phases) * [1, 0.8, 0.9] + rng.normal(0, 0.25, (64, 3))
        np.savez(records / f"{name}.npz", signal=signal, fs=100, units="mV", leads=LEADS)
    table.to_csv(records / "labels.csv", index=False)
    (folder / "study.toml").write_text(RECIPE)
    return folder / "study.toml", records
