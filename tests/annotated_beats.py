"""Small annotated recordings, drawn from Gaussians and written by wfdb itself."""

import numpy as np
import wfdb

# (delay, width, height) of each wave
NORMAL = [
    (-0.17, 0.025, 0.15),
    (-0.025, 0.008, -0.1),
    (0, 0.01, 1.2),
    (0.025, 0.01, -0.3),
    (0.26, 0.05, 0.3),
]
WAVES = {
    "N": NORMAL,
    "A": [(-0.13, 0.02, -0.1), *NORMAL[1:]],
    "V": [(0, 0.03, -1.5), (0.07, 0.025, 0.4), (0.28, 0.06, 0.5)],
}


def recording(seed=0, seconds=60, fs=360):
    """The signal (time, 2) in mV, and each beat's sample and symbol."""
    rng, times, symbols = np.random.default_rng(seed), [0.5], ["N"]
    cycle = rng.uniform(0.75, 0.9)
    while times[-1] < seconds - 2:
        symbol = {6: "V", 13: "A"}.get(len(times) % 15, "N")
        share = 0.62 if symbol != "N" else {"N": 1, "A": 1.1, "V": 1.38}[symbols[-1]]
        times.append(times[-1] + cycle * share * rng.normal(1, 0.015))
        symbols.append(symbol)
    signal = drawn(times, [WAVES[symbol] for symbol in symbols], seconds, fs, rng)
    return signal, np.rint(np.array(times) * fs).astype(int), symbols


def drawn(times, beats, seconds, fs, rng):
    clock, lead = np.arange(round(seconds * fs)) / fs, np.zeros(round(seconds * fs))
    for time, waves in zip(times, beats, strict=True):
        near = slice(max(int((time - 0.5) * fs), 0), int((time + 0.7) * fs))
        for delay, width, height in waves:
            lead[near] += height * np.exp(-0.5 * ((clock[near] - time - delay) / width) ** 2)
    signal = lead[:, None] * [1, -0.6] + rng.normal(0, 0.01, (len(lead), 2)) - 0.3
    return signal.astype(np.float32)


def write_signal(folder, name, signal, fs=360, leads=("MLII", "V1"), fmt="16"):
    folder.mkdir(parents=True, exist_ok=True)
    each = len(leads)
    storage = {"fmt": [fmt] * each, "adc_gain": [200] * each, "baseline": [0] * each}
    signal = signal.astype(float)
    wfdb.wrsamp(name, fs, ["mV"] * each, list(leads), signal, **storage, write_dir=str(folder))
    return folder / f"{name}.hea"


def write_database(folder, records=6):
    """Records r0, r1, ... in `folder / "beats"`, and beside it the noise records in nstdb."""
    for seed in range(records):
        signal, samples, symbols = recording(seed)
        write_signal(folder / "beats", f"r{seed}", signal)
        marks = np.array([10, *samples]), ["+", *symbols]
        wfdb.wrann(f"r{seed}", "atr", *marks, write_dir=str(folder / "beats"))
    rng = np.random.default_rng(0)
    for name, width in (("bw", 300), ("ma", 2), ("em", 30)):
        noise = [
            np.convolve(row, np.hanning(width + 2), "same") for row in rng.normal(size=(2, 20_000))
        ]
        write_signal(
            folder / "nstdb", name, np.transpose(noise) / np.std(noise), leads=("n1", "n2")
        )
    return folder / "beats"
