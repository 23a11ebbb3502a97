"""A segmenter's training windows for rare rhythms, such as VT and VF.

A third of the windows come from the episodes, and nearly as many from the rest of those patients'
records, whose wide complexes are hard to tell from VT. Few patients have a long VT, so more are
spliced from the V beats of all patients. Conducted beats are spliced in the same way and labelled
as background, as are V beats at a slow rate. So VT must be both wide and fast. Noise is the hard
negative.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # which imports `signal` on first use

from ecgjax.config._schema import Config
from ecgjax.data.samples._batches import SampleExamples, Source, Window
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._gaps import stretches
from ecgjax.simulate._artefacts import Artefacts, envelope

_EPISODES, _BESIDE, _SPLICED = 0.33, 0.3, 0.17  # shares of the windows
_LONG_S = 10  # of episodes, for the rest of a record to count as beside them
_SAME_SPEED, _FASTER = (-0.1, 0.1), (-0.2, 0.4)
_BEFORE_S, _AFTER_S = 0.14, 0.46  # of a spliced beat
_NARROW_S, _VT_S, _SLOW_S = (0.27, 0.55), (0.31, 0.45), (0.53, 0.8)  # periods of spliced rhythms
_CLEANER_DB = 12  # an episode that is buried in noise would teach that noise is an episode
_MIN_BEATS = 5


class EpisodeExamples(SampleExamples):
    def __init__(
        self, labels: SampleLabels, names: Sequence[str], noise: Artefacts | None, config: Config
    ) -> None:
        super().__init__(labels, names, noise, config)
        classes = list(labels.dataset.card.classes)
        self._noise_class = self._noise_class or 0
        # A record's odds grow with the root of its episodes' length, so that no patient dominates.
        episodes, odds, self._beside = [], [], []
        for index, (_, label) in enumerate(self._records):
            if spans := stretches(label[:, 0] > 0):
                lengths = np.diff(spans)[:, 0]
                episodes += [(index, span) for span in spans]
                odds += list(lengths / lengths.sum() ** 0.5)
                if lengths.sum() > _LONG_S * self._fs and (label == 0).any():
                    self._beside.append((index, np.flatnonzero(label[:: round(self._fs), 0] == 0)))
        self._episodes, self._odds = episodes, np.cumsum(odds)

        self._vt = classes.index("VT") if "VT" in classes and self._task.vary else 0
        self._banks: tuple[list, list] = [], []  # each record's conducted beats, and its V beats
        for index, name in enumerate(names if self._vt else ()):
            marks, places = labels.marks(name, labels.dataset.card.annotations)
            is_lone = np.diff(places, append=0) > _AFTER_S * self._fs
            banks = [places[is_lone & (marks.symbols == s)].astype(int) for s in "NV"]
            if min(map(len, banks)) >= _MIN_BEATS:  # with no V at all, N may mean any beat
                for bank, beats in zip(self._banks, banks, strict=True):
                    bank.append((index, beats))

    def _snr_db(self, label: np.ndarray, rng: np.random.Generator) -> float:
        return super()._snr_db(label, rng) + _CLEANER_DB * (label > 0).any()

    def _source(self, rng: np.random.Generator) -> Source:
        kind = rng.random()
        if kind < _EPISODES and self._episodes:
            chosen = np.searchsorted(self._odds, rng.uniform(0, self._odds[-1]))
            index, span = self._episodes[chosen]
            return Source(self._records[index], span, (-0.17, 0.17))
        if kind < _EPISODES + _BESIDE and self._beside:
            index, seconds = self._beside[rng.integers(len(self._beside))]
            start = seconds[rng.integers(len(seconds))] * round(self._fs)
            return Source(self._records[index], (start - self._length // 2, start), (-0.17, 0.17))
        if kind > 1 - _SPLICED and self._banks[0]:
            return Source(self._spliced(rng), (self._length // 2, 2 * self._length), _SAME_SPEED)
        return super()._source(rng)._replace(speeds=_FASTER)

    def _spliced(self, rng: np.random.Generator) -> Window:
        """A stretch of a record, in which one beat takes over."""
        periods_s = (_VT_S, _VT_S, _NARROW_S, _NARROW_S, _SLOW_S)[rng.integers(5)]
        is_ventricular = periods_s != _NARROW_S
        fs, length, bank = self._fs, 3 * self._length, self._banks[is_ventricular]
        index, places = bank[rng.integers(len(bank))]
        place = rng.choice(places, 1)
        signal, label = (cut_beats(x, place, length // 2, length)[0] for x in self._records[index])
        before = round(_BEFORE_S * fs)
        beat = signal[length // 2 - before :][: before + round(_AFTER_S * fs)]
        beat = (beat - beat[0]) * scipy.signal.windows.tukey(len(beat), 0.25)[:, None]

        # The QRS keeps its width, or in VT widens, and the ST-T is squeezed into the period.
        period_s = rng.uniform(*periods_s)
        width = rng.uniform(1, 1.3) if is_ventricular else rng.uniform(0.9, 1.1)
        end_s = max(0.07 * width + 0.1, min(period_s * rng.uniform(0.7, 1), _AFTER_S))
        knots = np.array([-_BEFORE_S * width, 0.07 * width, end_s]) * fs
        times = np.arange(int(knots[0]), int(knots[-1]))
        rows = np.interp(times, knots, [0, before + 0.07 * fs, len(beat) - 1])
        beat = np.column_stack([np.interp(rows, np.arange(len(beat)), lead) for lead in beat.T])

        is_irregular = not is_ventricular and rng.random() < 0.4  # as in fast AF
        steps = rng.normal(0, 0.2 if is_irregular else 0.015, int(length / period_s / fs * 1.5))
        starts = np.rint(np.cumsum(period_s * fs * np.exp(steps))).astype(int)
        train = np.zeros((length, 1))
        train[starts[starts < length], 0] = rng.normal(1, 0.06, (starts < length).sum())
        made = scipy.signal.fftconvolve(train, beat, axes=0)[:length]
        start = int(rng.integers(-length, length // 2))
        share = envelope(length, start, max(start, 0) + int(rng.integers(length // 5, 2 * length)))
        signal = signal + share * (made - made.mean(axis=0) - signal)
        return signal, np.where(share > 0.5, self._vt * (periods_s == _VT_S), label)
