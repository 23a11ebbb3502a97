"""Beat classification on clean, noisy and denoised signals (Guan Junjie, 2019, section 5.4.1)."""

import dataclasses
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._progress import progress
from ecgjax.data._dataset import Dataset
from ecgjax.evaluation._cases import beat_cases
from ecgjax.evaluation._ensemble import Combine, run_warnings
from ecgjax.evaluation._evaluate import Evaluator
from ecgjax.evaluation._records import Request, find_overlap
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.holter._denoiser import Denoiser
from ecgjax.io._read import read_file
from ecgjax.metrics._bootstrap import interval
from ecgjax.metrics._classification import Scores
from ecgjax.runs._members import RunFolder, open_runs
from ecgjax.runs._run import Run
from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._preprocess import condition, select_leads
from ecgjax.simulate._noise import Noise, find_noise, scaled_to
from ecgjax.tasks.units._unit import Case
from ecgjax.tasks.units._windows import NoisyWindows


@dataclass(frozen=True)
class Condition:
    snr_db: float | None  # None for no added noise
    denoised: bool
    metrics: Scores
    change_interval: list[float] | None  # of the accuracy's gain from denoising the same signal


@dataclass(frozen=True)
class NoiseStudy:
    plain: Evaluation
    denoiser: Run
    noises: Sequence[str]
    conditions: list[Condition]
    warnings: list[str]


def study_noise(
    run: Path, denoiser: RunFolder, request: Request, levels: Sequence[float], combine: Combine
) -> NoiseStudy:
    """Run the study. The noise mixes the held-out halves of all the denoiser's noise records."""
    runs = open_runs(run, "beats", "the noise study")
    trained = (denoisers := open_runs(denoiser, "denoising", "--denoiser"))[0]
    evaluate = Evaluator(runs, request, beat_cases)
    names = cast(NoisyWindows, trained.task.unit).settings.noise
    dataset = evaluate.records.dataset
    files = find_noise(names, dataset.files, map(Path, trained.manifest.data))
    plain = evaluate(combine)
    if not plain.metrics:
        raise EcgjaxError(
            f"{plain.description}: no beat has one of the run's classes; check --data"
        )

    conditions = []
    with progress("adding noise", 2 * len(levels) + 2) as advance:
        for level in (None, *levels):
            read = partial(_read, files, level, trained.config.preprocess.band_hz)
            noisy = plain if level is None else evaluate(combine, reader=partial(read, None))
            advance(1, "")
            denoised = evaluate(combine, reader=partial(read, denoiser or trained.folder))
            advance(1, "")
            assert noisy.metrics and denoised.metrics  # the beats are the same
            change = interval(denoised.draws["accuracy"] - noisy.draws["accuracy"])
            conditions.append(Condition(level, False, noisy.metrics, None))
            conditions.append(Condition(level, True, denoised.metrics, change))

    entries = [dataset.entries[name] for name in dict.fromkeys(plain.predictions.names)]
    leaks = [f"for the denoiser, {text}" for text in find_overlap(denoisers, entries)[1]]
    warnings = [*plain.warnings, *leaks, *run_warnings(denoisers, plain.simulated)]
    return NoiseStudy(plain, trained, names, conditions, warnings)


def _read(
    files: dict[str, Path],
    snr_db: float | None,
    clean_hz: tuple[float, float],
    denoiser: RunFolder,
    dataset: Dataset,
    name: str,
) -> Case:
    """Reread a record and add noise, which must come before the classifier's band-pass filter."""
    record, settings = read_file(dataset.files[name], dataset.hints), dataset.settings
    signal = fill_gaps(select_leads(record.signal, record.leads, settings))
    if snr_db is not None:
        noise = Noise(files, record.fs, half=1)
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        edges = clean_hz[0], clean_hz[1] * (clean_hz[1] < record.fs / 2)
        for lead, clean in zip(signal.T, band_pass(signal, record.fs, edges).T, strict=True):
            lead += scaled_to(clean, noise.endless(noise.mixes[-1], len(lead), rng), snr_db)
    if denoiser:
        stream = Denoiser(record.fs, signal.shape[1], denoiser)
        signal = np.concatenate([stream.feed(signal), stream.finish()])
    changed = dataclasses.replace(record, signal=signal, leads=settings.leads)
    return condition(changed, settings), dataset.read(name)[1]
