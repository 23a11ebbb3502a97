"""What the one loop needs from each kind of task: examples to train on, and validation scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.config._task_keys import Denoise
from ecgjax.data._classes import NO_CLASS, Classes
from ecgjax.data._dataset import Dataset
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._batches import BeatExamples
from ecgjax.data.pipeline._noisy_windows import (
    LOSS_FLOOR,
    NoisyExamples,
    fixed_noise,
    fixed_windows,
)
from ecgjax.data.pipeline._pipeline import Examples
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.data.samples._batches import SampleExamples
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.metrics._samples import sample_confusion, sample_scores
from ecgjax.models._regressor import Regressor
from ecgjax.models._variables import Network, Variables
from ecgjax.runs._denoising_pass import Restorer
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._parts import Member, Parts
from ecgjax.runs._segmenting_pass import Labeller
from ecgjax.runtime._hosts import share_out
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._noise import TEST_SNRS_DB, Noise, snr_db
from ecgjax.training.tasks._validation import Validation, validate_classifier, validate_regression

Check = Callable[[], None]  # called now and then, so that a signal can end a long validation


class NotFinite(Exception):
    """The model overflows on the validation examples."""


class Task(Protocol):
    def examples(self, draws: int, readers: int) -> Examples:
        """For that version of the draws, in each of so many processes of this machine."""

    def validate(self, model: Network, variables: Variables, check: Check) -> Validation: ...


@dataclass(frozen=True)
class RecordTask:
    config: Config
    parts: Parts
    dataset: Dataset

    def examples(self, draws: int, readers: int) -> Examples:
        return RecordSlices(self.dataset, _ids(self.parts.train), self.config, draws, readers)

    def validate(self, model: Network, variables: Variables, check: Check) -> Validation:
        names, dataset = _ids(self.parts.validation), self.dataset
        forward = Forward(model, self.config.preprocess, multilabel=dataset.card.multilabel)
        truth = [dataset.classes[name] for name in names]
        found = _classify(forward, variables, lambda i: dataset.read(names[i]), len(truth), check)
        if isinstance(model, Regressor):
            values = np.array([dataset.values[name] for name in names])
            return validate_regression(found, values, model.scales, self.config.train.loss)
        return validate_classifier(found, truth, dataset.card)


@dataclass(frozen=True)
class BeatTask:
    config: Config
    parts: Parts
    beats: BeatSet
    noise: Artefacts | None = None

    def examples(self, draws: int, readers: int) -> Examples:
        return BeatExamples(
            self.beats, self._rows(self.parts.train), self.config, draws, self.noise
        )

    def validate(self, model: Network, variables: Variables, check: Check) -> Validation:
        inputs, truth = self._held_out
        forward = Forward(model, self.config.preprocess)
        found = _classify(forward, variables, inputs.__getitem__, len(truth), check)
        return validate_classifier(found, truth, self.beats.dataset.card)

    @cached_property
    def _held_out(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[Classes]]:
        inputs: list[tuple[np.ndarray, np.ndarray]] = []
        truth: list[Classes] = []
        for name, rows in self._rows(self.parts.validation).items():
            inputs += zip(*self.beats.inputs(name, rows), strict=True)
            truth += [(index,) for index in self.beats.marks[name].classes[rows].tolist()]
        return inputs, truth

    def _rows(self, members: Sequence[Member]) -> dict[str, np.ndarray]:
        marks = self.beats.marks
        rows = {member.id: marks[member.id].rows(member.beats) for member in members}
        return {name: own[marks[name].classes[own] != NO_CLASS] for name, own in rows.items()}


@dataclass(frozen=True)
class DenoisingTask:
    """Validation, like training, has the first half of each noise record."""

    config: Config
    parts: Parts
    dataset: Dataset
    settings: Denoise
    noise: Noise

    def examples(self, draws: int, readers: int) -> Examples:
        names = _ids(self.parts.train)
        return NoisyExamples(self.dataset, names, self.noise, self.config, self.settings)

    def validate(self, model: Network, variables: Variables, check: Check) -> Validation:
        restore = Restorer(model, variables, self.config.preprocess.slice_length)
        noisy, clean = self._held_out

        def denoise(rows: Sequence[int]) -> np.ndarray:
            check()
            return restore(noisy[list(rows)])[None]

        (estimates,) = share_out(range(len(noisy)), denoise)
        errors = np.square(estimates - clean, dtype=float).mean(axis=1)
        if not np.isfinite(errors).all():
            raise NotFinite
        if self.settings.loss == "snr":
            errors = np.log1p(errors / (LOSS_FLOOR * np.square(clean).mean(axis=1)))
        scores = {"loss": errors.mean(), "snr_db": snr_db(clean, estimates).mean()}
        return Validation({f"validation_{name}": float(value) for name, value in scores.items()})

    @cached_property
    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each window with every mix, at the test's SNRs in turn."""
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        names = _ids(self.parts.validation)
        for name in names:
            clean = fixed_windows(self.dataset, name, self.settings.scored_windows)
            for mix in self.noise.mixes if len(clean) else ():
                level = TEST_SNRS_DB[len(pairs) % len(TEST_SNRS_DB)]
                pairs.append((fixed_noise(clean, name, self.noise, mix, level), clean))
        if not pairs:
            raise EcgjaxError(f"{some(names)}: too flat to validate on; change split.seed")
        noisy, clean = map(np.concatenate, zip(*pairs, strict=True))
        return noisy, clean


@dataclass(frozen=True)
class SegmentationTask:
    """Validation is on whole records, as they are."""

    config: Config
    parts: Parts
    labels: SampleLabels
    noise: Artefacts | None

    def examples(self, draws: int, readers: int) -> Examples:
        return SampleExamples(self.labels, _ids(self.parts.train), self.noise, self.config)

    def validate(self, model: Network, variables: Variables, check: Check) -> Validation:
        label = Labeller(model, variables, self.config.preprocess.slice_length, batch=8)
        classes = list(self.labels.dataset.card.classes)

        def sums(name: str) -> np.ndarray:
            check()
            signal = self.labels.dataset.read(name)[0]
            found, truth = label(signal), np.where(signal.any(axis=0), self.labels.of[name], -1)
            right = np.take_along_axis(found, truth.clip(0)[..., None], axis=2)[truth >= 0]
            return np.append(sample_confusion(truth, found), -np.log(right.clip(1e-9)).sum())

        (rows,) = share_out(
            _ids(self.parts.validation), lambda own: np.array([list(map(sums, own))])
        )
        if not np.isfinite(total := rows.sum(axis=0)).all():
            raise NotFinite
        scores = sample_scores(total[:-1].reshape(len(classes), -1), classes)
        scores["loss"] = total[-1] / max(scores["n"], 1)
        return Validation(
            {f"validation_{k}": float(scores[k]) for k in ("loss", "accuracy", "macro_f1")}
        )


def _ids(members: Sequence[Member]) -> list[str]:
    return [member.id for member in members]


def _classify(
    forward: Forward,
    variables: Variables,
    read: Callable[[int], tuple[np.ndarray, np.ndarray]],
    count: int,
    check: Check,
) -> np.ndarray:
    stacked = stack([variables])

    def predict(rows: Sequence[int]) -> np.ndarray:
        return forward(stacked, map(read, rows), len(rows), lambda _: check())

    (probabilities,) = share_out(range(count), predict)
    if not np.isfinite(probabilities).all():
        raise NotFinite
    return probabilities
