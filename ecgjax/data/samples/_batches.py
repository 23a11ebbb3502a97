"""A segmenter's training windows, with a label per sample, augmented afresh at every draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which imports `signal` and `ndimage` on first use

from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch, Draw
from ecgjax.data.samples._distractors import add_distractors
from ecgjax.data.samples._labels import MASKED, SampleLabels
from ecgjax.signal._gaps import stretches
from ecgjax.simulate._artefacts import Artefacts, envelope, noise_rms

NOISE_CLASS = "noise"
_STRETCH, _GAIN = 0.27, 0.9  # the largest changes, as logarithms
_NOISY, _SWAMPED, _PAUSED, _ONE_LEAD = 0.6, 0.2, 0.08, 0.25  # shares of the examples
_TACHYCARDIA = 0.12
_SWAMPED_DB = (-24, -12)

Window = tuple[np.ndarray, np.ndarray]  # the signal and its labels, both (time, lead)


class Source(NamedTuple):
    """What a window is drawn from."""

    labelled: Window
    span: Sequence[int]  # its first and last sample
    speeds: tuple[float, float] = (-_STRETCH, _STRETCH)  # the range, as logarithms


class SampleExamples:
    def __init__(
        self, labels: SampleLabels, names: Sequence[str], noise: Artefacts | None, config: Config
    ) -> None:
        self._task, self._noise, classes = labels.settings, noise, list(labels.dataset.card.classes)
        self._length, self._fs = config.preprocess.slice_length, config.preprocess.fs
        self._noise_class = classes.index(NOISE_CLASS) if NOISE_CLASS in classes else None
        self._records = [(labels.dataset.read(name)[0], labels.of[name]) for name in names]
        self._spans = [np.flatnonzero((y >= 0).any(axis=1))[[0, -1]] for _, y in self._records]
        self._ends = np.cumsum([last - first + 1 for first, last in self._spans])
        self.pools = [np.arange(max(self._ends[-1] // self._length, 1))]  # an epoch's worth

    def batch(self, draws: Sequence[Draw]) -> Batch:
        signals, labels = zip(*(self._example(rng) for _, rng in draws), strict=True)
        return {
            "signal": np.array(signals, np.float32),
            "meta": np.zeros((len(draws), 2), np.float32),
            "label": np.array(labels, np.int32),
        }

    def _example(self, rng: np.random.Generator) -> Window:
        signal, label = self._window(rng)
        if self._task.vary and self._task.marks == "points" and rng.random() < _TACHYCARDIA:
            _add_tachycardia(signal, label, self._fs, self._task.reach_s, rng)
        swings = np.ptp(signal, axis=0)
        if self._task.distractors:
            add_distractors(signal, label, self._fs, rng)
        if self._task.vary and self._task.marks == "points" and rng.random() < _PAUSED:
            _add_pause(signal, label, rng)
        if self._noise and rng.random() < _NOISY:
            signal = self._noise.added(signal, swings, self._snr_db(label, rng), rng)
        if self._noise and self._noise_class is not None and rng.random() < _SWAMPED:
            self._swamp_with_noise(signal, label, swings, rng)
        if self._task.vary and rng.random() < _ONE_LEAD:
            swings[1:] = 0
        return signal * (swings > 0), np.where(swings > 0, label, MASKED)

    def _snr_db(self, label: np.ndarray, rng: np.random.Generator) -> float:
        return rng.uniform(*self._task.snr_db)

    def _source(self, rng: np.random.Generator) -> Source:
        index = np.searchsorted(self._ends, rng.integers(self._ends[-1]), "right")
        return Source(self._records[index], self._spans[index])

    def _window(self, rng: np.random.Generator) -> Window:
        ((signal, labels), (first, last), speeds), task = self._source(rng), self._task
        span = self._length * np.exp(rng.uniform(*speeds) * task.vary)
        start = rng.uniform(first - span / 4, max(last - 3 * span / 4, first))
        times = (start if task.vary else round(start)) + np.arange(
            self._length
        ) * span / self._length
        inside = ((times >= 0) & (times <= len(signal) - 1))[:, None]
        rows, share = np.divmod(times, 1)
        left, right = (signal.take(rows.astype(int) + i, axis=0, mode="clip") for i in (0, 1))
        signal = (left + (right - left) * share[:, None]) * inside
        labels = np.where(
            inside, labels.take(np.rint(times).astype(int), axis=0, mode="clip"), MASKED
        )

        leads = np.resize(rng.permutation(signal.shape[1]), task.leads)
        label = labels[:, leads if task.per_lead else [0] * task.leads]
        if task.vary and not task.per_lead and rng.random() < 0.5:  # a sum of leads is a lead too
            mixing = rng.standard_normal((signal.shape[1], task.leads))
            signal = signal @ (mixing / np.linalg.norm(mixing, axis=0))
        else:
            signal = signal[:, leads]
        if task.vary:
            gains = np.exp(rng.uniform(-_GAIN, _GAIN) + rng.uniform(-0.4, 0.4, task.leads))
            signal = signal * gains * rng.choice([-1, 1, 1], task.leads)
            if rng.random() < 0.15:  # as if it had been recorded at a low sampling rate
                signal = _blurred(signal, rng.uniform(0.002, 0.006) * self._fs)
        return signal, label

    def _swamp_with_noise(
        self, signal: np.ndarray, label: np.ndarray, swings: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Replace or swamp one lead or all with noise, in a span or throughout, and label it so."""
        assert self._noise
        length, leads = signal.shape
        size = round(rng.uniform(1.5 * self._fs, max(length, 1.5 * self._fs)))
        start = int(rng.integers(-size // 2, max(length - size // 2, 1)))
        start, end = (-length, 2 * length) if rng.random() < 0.5 else (start, start + size)
        hit = (
            np.arange(leads) == rng.integers(leads) if rng.random() < 0.35 else np.ones(leads, bool)
        )
        share, noise = envelope(length, start, end) * hit, self._noise.draw(length, leads, rng)
        if rng.random() < 0.7:
            signal += share * (noise * np.exp(rng.uniform(np.log(0.02), np.log(1.5))) - signal)
        else:
            signal += (
                share * noise / noise.std(axis=0) * noise_rms(swings, rng.uniform(*_SWAMPED_DB))
            )
        label[share > 0.5] = self._noise_class


def _add_pause(signal: np.ndarray, label: np.ndarray, rng: np.random.Generator) -> None:
    """Flatten a few beats and clear their labels, so that a pause is not learned as noise."""
    starts = np.flatnonzero(np.diff((label[:, 0] > 0).astype(int)) > 0)
    if len(cuts := (starts[:-1] + 0.65 * np.diff(starts)).astype(int)) > 1:
        start, end = np.sort(rng.choice(cuts, 2, replace=False))
        floor = rng.normal(0, rng.uniform(0.002, 0.015), signal.shape)
        signal += envelope(len(signal), start, end) * (floor - signal)
        label[start:end] = np.minimum(label[start:end], 0)


def _add_tachycardia(
    signal: np.ndarray, label: np.ndarray, fs: float, reach_s: float, rng: np.random.Generator
) -> None:
    """Simulate a tachycardia: one QRS, often widened, repeats at 110 to 260 bpm. Databases have
    few long ventricular tachycardias, and one must never be classed as noise."""
    time = np.arange(len(signal))
    marked = np.array(stretches(label[:, 0] > 0)).reshape(-1, 2).mean(axis=1)
    if not len(marked := marked[(marked > 0.2 * fs) & (marked < len(signal) - 0.45 * fs)]):
        return
    offsets = np.arange(-0.15 * fs, 0.42 * fs).astype(int)
    beats = signal[marked.astype(int)[:, None] + offsets]
    taper = scipy.signal.windows.tukey(len(offsets), 0.3)[:, None]
    beats = (beats - beats[:, :2].mean(axis=1, keepdims=True)) * taper
    chosen = np.abs(beats).sum(axis=(1, 2)).argmax()  # the broadest, which may be ventricular
    period, width = fs * rng.uniform(0.23, 0.55), max(rng.uniform(0.7, 2.2), 1)
    beat = _blurred(beats[chosen], rng.uniform(0.002, 0.02) * fs) * rng.uniform(1, 2)
    start, end = np.sort(rng.integers(-len(time), 2 * len(time), 2))
    if end - start < fs or end < fs or start > len(time) - fs:
        start, end = -len(time), 2 * len(time)
    made, marks, qrs = np.zeros_like(signal), np.zeros_like(label), label[int(marked[chosen])].max()
    for place in np.arange(max(start, -period) + period / 2, min(end, len(time) + period), period):
        place, size = place + rng.normal(0, 0.01 * period), rng.normal(1, 0.05)
        # The QRS widens, and what follows it is squeezed into the time that is left.
        knots = (
            np.array([-0.15 * width, 0.06 * width, max(0.06 * width + 0.1, min(period / fs, 0.42))])
            * fs
        )
        source = np.interp(time - place, knots, np.array([-0.15, 0.06, 0.42]) * fs)
        made += size * np.column_stack([np.interp(source, offsets, lead) for lead in beat.T])
        marks[np.abs(time - place) <= reach_s * fs] = qrs
    share = envelope(len(time), start, end)
    signal += share * (made - made[share[:, 0] > 0.5].mean(axis=0) - signal)
    label[share[:, 0] > 0.5] = marks[share[:, 0] > 0.5]


def _blurred(signal: np.ndarray, samples: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(signal, samples, axis=0)
