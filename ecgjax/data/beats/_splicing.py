"""Splices real beats onto simulated rhythms, to add patterns that the training patients lack.

DS1 has fewer than 1,000 S beats, most of them from four patients. So the training patients' real P
waves and complexes are laid on random rhythms, with single and repeated atrial and ventricular
beats, pauses, blocked beats and fibrillation. These beats are labelled by the origin that the
rhythm gave them. Validation and test beats are all real.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.data.beats._annotated import BeatSet, context_inputs
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._filters import band_pass
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._rhythms import (
    Origin,
    random_rhythm,
    sustained_rhythm,
    with_intermittent_block,
    with_pacemaker,
)

_BEATS, _SUSTAINED_BEATS = 96, 128  # in one recording
_BEFORE_S, _AFTER_S = 0.3, 0.5
_ONSET_S = 0.07  # from the QRS onset to its centre
_MIN_BEATS = 5
_PACED, _SUSTAINED, _BLOCKED = 0.12, 0.12, 0.12  # shares of the recordings
_SNR_DB = (-3, 14)
_CLASSES = {
    Origin.SINUS: "N",
    Origin.FIBRILLATION: "N",
    Origin.ABERRANT: "N",
    Origin.ATRIAL: "S",
    Origin.VENTRICULAR: "V",
    Origin.FUSION: "F",
    Origin.PACED: "P",
}


class _BeatBank(NamedTuple):
    """One record's beats that no neighbour overlaps, each (beat, time, lead), in time order."""

    normal: np.ndarray
    ventricular: np.ndarray
    paced: np.ndarray
    height: float


def simulated_beats(
    beats: BeatSet, names: Sequence[str], seed: int, noise: Artefacts | None = None
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The views, RR features and classes of each of the `beats.simulate` simulated recordings."""
    classes, preprocess = list(beats.dataset.card.classes), beats.dataset.settings
    if not {"N", "S", "V"} <= set(classes):
        raise EcgjaxError("beats.simulate needs classes named N, S and V; set it to 0")
    every = [_beat_bank(beats, name, classes) for name in names]
    banks = [bank for bank in every if len(bank.normal) >= _MIN_BEATS]
    paced = [bank.paced for bank in every if len(bank.paced) >= _MIN_BEATS]
    ectopic = [bank for bank in banks if len(bank.ventricular) >= _MIN_BEATS]
    if not ectopic:
        raise EcgjaxError(
            f"beats.simulate needs a training record with {_MIN_BEATS} lone N and V beats; "
            "add records, or set it to 0"
        )
    rng, splicer, recordings = np.random.default_rng([seed, 2]), _Splicer(preprocess.fs), []
    for number in range(beats.settings.simulate):
        pacing = None
        if beats.settings.memory and rng.random() < _SUSTAINED:
            intervals, origins = sustained_rhythm(_SUSTAINED_BEATS, rng)
        else:
            intervals, origins = random_rhythm(_BEATS, rng)
            pacing = paced[rng.integers(len(paced))] if paced and rng.random() < _PACED else None
            if beats.settings.memory and rng.random() < _BLOCKED:
                origins = with_intermittent_block(origins, rng)
        if pacing is not None:
            intervals, origins = with_pacemaker(intervals, origins, rng)
        places = np.rint((1 + np.cumsum(intervals)) * preprocess.fs).astype(int)
        pair = banks[number % len(banks)], ectopic[rng.integers(len(ectopic))]
        signal = splicer(places, origins, *pair, pacing, rng)
        signal = band_pass(signal, preprocess.fs, preprocess.band_hz)
        if noise and rng.random() < 0.3:
            signal = disturbed(signal, preprocess.fs, noise, rng)
        inputs = context_inputs(signal.astype(np.float32), places, preprocess, beats.settings)
        labels = (name if (name := _CLASSES[origin]) in classes else "V" for origin in origins)
        recordings.append((*inputs, np.array([classes.index(name) for name in labels])))
    return recordings


def disturbed(
    signal: np.ndarray, fs: float, noise: Artefacts | None, rng: np.random.Generator
) -> np.ndarray:
    """The signal with noise added. Each minute gets a new noise and a new SNR."""
    assert noise
    pieces = np.array_split(signal, max(round(len(signal) / (60 * fs)), 1))
    swings = np.median(
        [np.ptp(x, axis=0) for x in np.array_split(signal, len(signal) // round(2 * fs) + 1)],
        axis=0,
    )
    return np.concatenate([noise.added(x, swings, rng.uniform(*_SNR_DB), rng) for x in pieces])


def _beat_bank(beats: BeatSet, name: str, classes: list[str]) -> _BeatBank:
    signal, marks, fs = beats.dataset.read(name)[0], beats.marks[name], beats.dataset.settings.fs
    places = centre_beats(signal, marks.places, fs)
    gaps_s = np.diff(places, prepend=0, append=len(signal)) / fs
    before, length = round(_BEFORE_S * fs), round((_BEFORE_S + _AFTER_S) * fs)
    kinds = np.array([*classes, ""])[marks.classes]
    normal, ventricular, paced = (
        cut_beats(signal, places[(kinds == kind) & lone], before, length)
        for kind, lone in (
            ("N", (gaps_s[:-1] > 0.6) & (gaps_s[1:] > 0.62)),
            ("V", (gaps_s[:-1] > 0.36) & (gaps_s[1:] > 0.62)),
            ("P", (gaps_s[:-1] > 0.7) & (gaps_s[1:] > 0.7)),
        )
    )
    height = float(np.ptp(np.median(normal, axis=0), axis=0).max()) if len(normal) else 0.0
    return _BeatBank(normal, ventricular, paced, height)


class _Splicer:
    def __init__(self, fs: float) -> None:
        self._fs, self._before = fs, round(_BEFORE_S * fs)
        time_s = (np.arange(round((_BEFORE_S + _AFTER_S) * fs)) - self._before)[:, None] / fs
        self._onset = self._before - round(_ONSET_S * fs)
        started = np.clip((time_s + _ONSET_S) / 0.02 + 1, 0, 1)
        self._atria = (1 - started) * np.clip((time_s + _BEFORE_S) / 0.05, 0, 1)
        self._ventricles = started * np.clip((_AFTER_S - time_s) / 0.1, 0, 1)

    def __call__(
        self,
        places: np.ndarray,
        origins: Sequence[Origin],
        bank: _BeatBank,
        other: _BeatBank,
        pacing: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Build one signal. `bank` gives the conducted beats, and `other` the ventricular."""
        normal, ventricular = (
            self._consecutive(x, len(places), rng) for x in (bank.normal, other.ventricular)
        )
        leads = normal.shape[2]
        ventricular *= bank.height / other.height * rng.uniform(0.6, 1.3, leads)
        ventricular *= rng.choice([-1, 1], leads)
        # An ectopic P wave has another axis, and often a shorter PR interval.
        turn, delay = rng.uniform(-1, 1.1, leads), round(rng.uniform(-0.02, 0.05) * self._fs)

        if pacing is not None:
            paced = self._consecutive(pacing, len(places), rng) @ rng.normal(0, 0.7, (leads, leads))
            paced *= bank.height * rng.uniform(0.7, 2.5) / np.ptp(paced[0], axis=0).max()
            is_paced = np.array([origin is Origin.PACED for origin in origins])
            ventricular[is_paced] = paced[is_paced]

        if Origin.ABERRANT in origins:
            is_blocked = np.array([origin is Origin.ABERRANT for origin in origins])
            blocked = self._consecutive(other.normal, len(places), rng) * bank.height / other.height
            ventricular[is_blocked] = blocked[is_blocked]

        signal = np.zeros((places[-1] + 2 * len(self._atria), leads))
        for place, origin, beat, ectopic in zip(places, origins, normal, ventricular, strict=True):
            wave, complex_ = beat * self._atria, beat * self._ventricles
            if origin is Origin.ATRIAL:
                wave = np.roll(wave, delay, axis=0) * turn
            elif origin is Origin.FUSION:
                share = rng.uniform(0.3, 0.6)
                complex_ += share * (ectopic * self._ventricles - complex_)
            elif origin is Origin.VENTRICULAR:
                wave, complex_ = 0 * wave, ectopic * self._ventricles
            elif origin is Origin.ABERRANT:
                complex_ = ectopic * self._ventricles
            elif origin is Origin.PACED:
                wave, complex_ = ectopic * self._atria, ectopic * self._ventricles
            elif origin is Origin.FIBRILLATION:
                wave = 0 * wave
            signal[place - self._before :][: len(beat)] += wave + complex_
        if Origin.FIBRILLATION in origins:
            waves = band_pass(rng.standard_normal((len(signal), leads)), self._fs, (4.0, 9.0))
            signal += waves / waves.std() * rng.uniform(0.005, 0.04, leads)
        return signal

    def _consecutive(self, beats: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Consecutive beats from a random start, each shifted to be zero at its QRS onset."""
        taken = beats.take(rng.integers(len(beats)) + np.arange(count), axis=0, mode="wrap")
        return taken - taken[:, self._onset - 2 : self._onset + 1].mean(axis=1, keepdims=True)
