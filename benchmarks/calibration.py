"""Log loss and calibration error of runs on their test records, raw and calibrated."""

import argparse
from pathlib import Path

import numpy as np

import ecgjax
from ecgjax.io._folders import list_records
from ecgjax.runs._members import open_members

BINS = 10


def figures(probabilities: np.ndarray, has: np.ndarray, multilabel: bool) -> str:
    """The error is the mean gap between sureness and being right, in bins of equal width."""
    if multilabel:
        likelihood = np.where(has, probabilities, 1 - probabilities)
        sure, right = probabilities.ravel(), has.ravel()
    else:
        likelihood, sure = (probabilities * has).sum(axis=1), probabilities.max(axis=1)
        right = has[np.arange(len(has)), probabilities.argmax(axis=1)]
    gaps = np.bincount((sure * BINS).astype(int).clip(max=BINS - 1), sure - right)
    return f"log loss {-np.log(likelihood).mean():.3f}, error {np.abs(gaps).sum() / len(sure):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="run or sweep folders")
    for folder in parser.parse_args().runs:
        run, predictor = open_members(folder)[0], ecgjax.load(folder)
        files = list_records([Path(data) for data in run.manifest.data]).records
        records = [ecgjax.read_record(files[member.id]) for member in run.parts.test]
        has = np.array([np.isin(predictor.classes, member.classes) for member in run.parts.test])
        raw, calibrated = (
            figures(
                predictor.predict(records, calibrated=choice), has, run.manifest.card.multilabel
            )
            for choice in (False, True)
        )
        print(f"{folder}, {len(records)} records: raw {raw}; calibrated {calibrated}")
