"""How much of the attribution for PVC lies on the premature beats of new simulated patients."""

import argparse

import numpy as np

import ecgjax
from ecgjax._leads import STANDARD_LEADS
from ecgjax.simulate._heart import make_heart, make_rhythm, make_signal

BEAT_S = (-0.05, 0.45)  # from the onset of the QRS to the end of the T wave


def shares(predictor: ecgjax.Predictor, seed: int, index: int) -> list[float]:
    rng = np.random.default_rng([seed, index])
    heart = make_heart("PVC", rng)
    beats = make_rhythm(heart, 10, rng)
    record = ecgjax.Record(make_signal(heart, beats, 10, 500, rng), 500, STANDARD_LEADS)
    found, control = (predictor.explain(record, target) for target in ("PVC", "Normal"))
    onsets_s = np.array([beat.time_s for beat in beats if beat.kind == "ventricular"])
    after_s = np.arange(len(found.signal))[:, None] / found.fs - onsets_s
    premature = ((BEAT_S[0] < after_s) & (after_s < BEAT_S[1])).any(axis=1)
    sizes = np.abs(found.signal - np.median(found.signal, axis=0))
    maps = found.attribution, control.attribution, sizes / sizes.sum()
    return [*(each[premature].sum() for each in maps), premature.mean()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", help="trained on the CPSC2018 classes")
    parser.add_argument("--patients", type=int, default=100)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    for run in arguments.runs:
        predictor = ecgjax.load(run)
        table = np.array([shares(predictor, arguments.seed, i) for i in range(arguments.patients)])
        pvc, control, size, time = table.mean(axis=0)
        print(
            f"{run}: {pvc:.0%} of the attribution, and over half in {(table[:, 0] > 0.5).sum()} of "
            f"{len(table)} records; {control:.0%} of that for Normal, {size:.0%} of the amplitude, "
            f"{time:.0%} of the time"
        )
