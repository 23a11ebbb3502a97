"""Evaluation of denoisers against classical baselines, on the held-out half of the noise."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._progress import progress
from ecgjax.data._splits import patients_of
from ecgjax.data.pipeline._noisy_windows import fixed_noise, fixed_windows
from ecgjax.evaluation._denoising_report import UNTREATED, denoising_result
from ecgjax.evaluation._ensemble import denoise, group_members, require_one_grid
from ecgjax.evaluation._records import Request, gather, provenance
from ecgjax.evaluation._result import Result
from ecgjax.evaluation.scoring._scored import summed_cases
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._bootstrap import draw, interval
from ecgjax.metrics._classification import Scores
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import map_over_hosts, require_same, together
from ecgjax.signal._classical import BASELINES
from ecgjax.simulate._noise import TEST_SNRS_DB, WINDOW_S, Mix, Noise, find_noise, snr_db
from ecgjax.tasks.units._windows import NoisyWindows

Method = Callable[[np.ndarray], np.ndarray]  # denoises a (window, time) array


def evaluate_denoisers(runs: Sequence[Run], request: Request) -> Result:
    settings, fs = cast(NoisyWindows, runs[0].task.unit).settings, runs[0].config.preprocess.fs
    with together():
        require_one_grid(runs)
        records = gather(runs[:1], request)
        dataset = records.dataset
        files = find_noise(settings.noise, dataset.files, map(Path, runs[0].manifest.data))
        noise = Noise(files, fs, half=1)
        wanted = [name for name in records.names if dataset.files[name] not in files.values()]
        windows = {name: fixed_windows(dataset, name, settings.scored_windows) for name in wanted}
        names = [name for name in wanted if len(windows[name])]
        if not names:
            raise EcgjaxError(
                f"{records.description}: none has {WINDOW_S:g} s of ECG; check --data"
            )
        methods = _methods(runs, fs)
    require_same({"the records": [dataset.entries[name].fingerprint for name in names]})

    conditions = [((), 0), *((mix, level) for mix in noise.mixes for level in TEST_SNRS_DB)]
    with progress("evaluating", len(names)) as advance:

        def score(host_names: Sequence[str]) -> np.ndarray:
            sums = []
            for name in host_names:
                sums.append(_sums(name, windows[name], noise, conditions, methods))
                advance(1, "")
            return np.stack(sums, axis=1)

        sums = map_over_hosts(names, score)

    entries = [dataset.entries[name] for name in names]
    counts = np.array([len(windows[name]) for name in names])
    flat = [
        Skipped(name, "is flat, or shorter than a window") for name in wanted if name not in names
    ]
    facts = provenance(runs, records, names, records.skipped + flat)
    scores: Scores = {
        "n": int(counts.sum()),
        "denoising": {
            method: _summary(method_sums, counts, conditions, patients_of(entries))
            for method, method_sums in zip(methods, sums, strict=True)
        },
    }
    if len(runs) == 1:
        summed = dict(zip(names, np.c_[counts, sums[0, :, 1:].mean(axis=1)], strict=True))
        test = runs[0].task.unit.grid, settings.noise, settings.scored_windows
        truth = {e.id: f"{zlib.crc32(repr((test, e.fingerprint)).encode()):x}" for e in entries}
        scores["cases"] = summed_cases(dataset.entries, summed, truth.__getitem__)

    clean = windows[names[0]]
    noisy = fixed_noise(clean, names[0], noise, noise.mixes[-1], 0)
    example = {"clean": clean[0], "noisy": noisy[0]}
    example |= {str(run.folder): methods[str(run.folder)](noisy[:1])[0] for run in runs}
    return denoising_result(runs, facts, scores, example)


def _methods(runs: Sequence[Run], fs: float) -> dict[str, Method]:
    trained = {str(run.folder): partial(denoise, group_members([run])) for run in runs}
    classical = {name: partial(method, fs=fs) for name, method in BASELINES.items()}
    return {**trained, **classical, UNTREATED: lambda windows: windows}


def _sums(
    name: str,
    clean: np.ndarray,
    noise: Noise,
    conditions: Sequence[tuple[Mix, int]],
    methods: dict[str, Method],
) -> np.ndarray:
    """One record's SNR and RMSE, summed over its windows, as (method, condition, metric)."""
    noisy = np.stack([fixed_noise(clean, name, noise, *c) if c[0] else clean for c in conditions])
    sums = []
    for title, method in methods.items():
        estimate = method(noisy.reshape(-1, clean.shape[1])).reshape(noisy.shape)
        if not np.isfinite(estimate).all():
            raise EcgjaxError(f"{title}: overflows on {name}; check its units")
        rmse = np.sqrt(np.square(estimate - clean).mean(axis=2))
        sums.append(np.stack([snr_db(clean, estimate), rmse], axis=2).sum(axis=1, dtype=float))
    return np.stack(sums)


def _summary(
    sums: np.ndarray,
    counts: np.ndarray,
    conditions: Sequence[tuple[Mix, int]],
    patients: np.ndarray,
) -> list[Scores]:
    """One method's scores by condition, from (record, condition, metric) `sums`."""
    groups = defaultdict(list)
    for column, (mix, level) in enumerate(conditions):
        groups["+".join(mix) or "clean", level if mix else None].append(column)
    for level in TEST_SNRS_DB:
        # Each input SNR also gets the mean over its mixes.
        groups["mean", level] = [i for i, (mix, db) in enumerate(conditions) if mix and db == level]
    totals = np.stack([sums[:, columns].mean(axis=1) for columns in groups.values()], axis=1)
    means = totals.sum(axis=0) / counts.sum()
    draws = draw(
        lambda weights: {"snr": weights @ totals[..., 0] / (weights @ counts)[:, None]}, patients
    )
    return [
        {
            "mix": mix,
            "input_snr_db": level,
            "snr_db": float(means[index, 0]),
            "snr_interval": interval(draws["snr"][:, index]),
            "rmse_mv": float(means[index, 1]),
        }
        for index, (mix, level) in enumerate(groups)
    ]
