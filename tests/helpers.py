import csv
import json
from pathlib import Path

import numpy as np
import scipy.io

ROOT = Path(__file__).parents[1]
LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
CPSC = ("Normal", "AF", "I-AVB", "LBBB", "RBBB", "PAC", "PVC", "STD", "STE")
TINY = [
    "demo",
    "--set=model.widths=[8,8]",
    "--set=model.meta_features=2",
    "--set=train.batch_size=8",
    "--set=train.steps=40",
    "--set=train.eval_every=10",
]


def counts(seed=0, samples=1000, leads=12):
    return np.random.default_rng(seed).integers(-900, 900, (samples, leads), dtype=np.int16)


def write_challenge(
    folder, name, samples, *, leads=LEADS, gain="1000/mV", first_line=None, comments=(), mat="4"
):
    """A record as the Challenges publish them: a header and a MATLAB file."""
    folder.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(folder / f"{name}.mat", {"val": samples.T}, format=mat)
    lines = [first_line or f"{name} {len(leads)} 500 {len(samples)}"]
    lines += [f"{name}.mat 16+24 {gain} 16 0 0 0 0 {lead}" for lead in leads]
    (folder / f"{name}.hea").write_text("\n".join([*lines, *comments]) + "\n")
    return folder / f"{name}.hea"


def write_cpsc(folder, name, millivolts, age=74.0, sex="Male"):
    folder.mkdir(parents=True, exist_ok=True)
    struct = {"sex": sex, "age": age, "data": millivolts.T}
    scipy.io.savemat(folder / f"{name}.mat", {"ECG": struct})
    return folder / f"{name}.mat"


def read_json(path):
    return json.loads(path.read_text())


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def probabilities(folder):
    return np.array([[float(row[c]) for c in CPSC] for row in read_csv(folder / "predictions.csv")])


def snapshot(folder):
    """Every file's bytes, to show that nothing was touched."""
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}
