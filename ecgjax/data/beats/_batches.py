"""Training batches of beats. Synthetic beats are made from training beats alone."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Config
from ecgjax.data._classes import Truth
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._splicing import disturbed, simulated_beats
from ecgjax.data.beats._variation import Variation
from ecgjax.data.pipeline._examples import Batch, Draw
from ecgjax.data.pipeline._sampling import EachRow
from ecgjax.signal._augment import perturb
from ecgjax.signal._preprocess import Slicer
from ecgjax.simulate._artefacts import Artefacts

_NEIGHBOURS = 5  # SMOTE's


class BeatExamples:
    """The beats at `rows` of each record, in memory, plus noisy, simulated and SMOTE beats."""

    def __init__(
        self,
        beats: BeatSet,
        rows: Mapping[str, np.ndarray],
        config: Config,
        encode: Callable[[Truth], Batch],
        noise: Artefacts | None = None,
    ) -> None:
        self._config, settings, card = config, beats.settings, beats.dataset.card
        groups = [(*beats.inputs(n, at), beats.marks[n].classes[at]) for n, at in rows.items()]
        rng = np.random.default_rng([config.seed, 3])
        for name, at in rows.items() if noise else ():
            signal, meta = beats.dataset.read(name)
            record = disturbed(signal, config.preprocess.fs, noise, rng), meta
            groups.append((*beats.inputs(name, at, record), beats.marks[name].classes[at]))
        if settings.simulate:
            groups += simulated_beats(beats, list(rows), config.seed, noise)
        self.signal, self.meta, self.classes = map(np.concatenate, zip(*groups, strict=True))
        self._recorded = len(self.classes)
        if settings.oversample:
            self._oversample(settings.oversample, list(card.classes))
        self._labels = encode(Truth([(index,) for index in self.classes.tolist()]))
        self._vary = Variation(config.preprocess, settings) if settings.vary else None
        keys = self.classes * config.train.balance
        self.pools = [np.flatnonzero(keys == key) for key in np.unique(keys)]

    def batch(self, draws: Sequence[Draw], shared: np.random.Generator | None = None) -> Batch:
        rows, rngs = np.array([row for row, _ in draws]), [rng for _, rng in draws]
        size, rng = len(rows), shared or EachRow(rngs)
        signal, meta = self.signal[rows], self.meta[rows]
        if self._vary:
            signal, meta = self._vary(signal, meta, rng)
        settings, augment = self._config.preprocess, self._config.augment
        change = partial(perturb, fs=settings.fs, settings=augment)
        shifts = rng.integers(max(augment.shift, 1), size=size) - augment.shift // 2
        time = np.arange(signal.shape[1])
        for beat, row, shift, row_rng in zip(signal, rows, shifts, rngs, strict=True):
            moved = beat.take(time + shift, axis=0, mode="clip") if shift else beat
            # SMOTE's beats are already scaled, so noise in mV has no meaning for them.
            vary = partial(change, rng=row_rng) if row < self._recorded else None
            beat[:] = Slicer(moved, settings).at(0, vary)
        return {"signal": signal, "meta": meta, **{key: x[rows] for key, x in self._labels.items()}}

    def _oversample(self, wanted: int, names: list[str]) -> None:
        from imblearn.over_sampling import SMOTE  # slow to import

        counts = dict(zip(*np.unique(self.classes, return_counts=True), strict=True))
        goals = {index: wanted for index, count in counts.items() if 1 < count < wanted}
        if len(counts) < 2:
            raise EcgjaxError(f"all training beats are {names[self.classes[0]]}; add records")
        if not goals:
            return
        scaled = np.stack([Slicer(beat, self._config.preprocess).at(0) for beat in self.signal])
        neighbours = min(_NEIGHBOURS, *(int(counts[index]) - 1 for index in goals))
        smote = SMOTE(
            sampling_strategy=goals, k_neighbors=neighbours, random_state=self._config.seed
        )
        rows, self.classes = smote.fit_resample(scaled.reshape(len(scaled), -1), self.classes)
        synthetic = rows[self._recorded :].reshape(-1, *scaled.shape[1:])
        self.signal = np.concatenate([self.signal, synthetic], dtype=np.float32)
        self.meta = np.pad(self.meta, ((0, len(synthetic)), (0, 0)))
