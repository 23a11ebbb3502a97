"""Windows of long signals, for networks that give an output for each sample."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.config._task_keys import Denoise, Segment
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, require_usable
from ecgjax.data.pipeline._examples import Examples
from ecgjax.data.pipeline._noisy_windows import (
    LOSS_FLOOR,
    NoisyExamples,
    fixed_noise,
    fixed_windows,
)
from ecgjax.data.samples._batches import SampleExamples
from ecgjax.data.samples._episodes import EpisodeExamples
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._samples import sample_confusion
from ecgjax.signal._slices import slice_starts
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._noise import TEST_SNRS_DB, WINDOW_S, Noise, snr_db
from ecgjax.tasks._parts import Parts
from ecgjax.tasks.units._noise import noise_members, separate_noise
from ecgjax.tasks.units._unit import Case, Division, Encode, HeldOut, Unit, member


def without_meta(signal: np.ndarray) -> Case:
    """A case whose age and sex are unknown, as a window's are in training."""
    return signal, np.zeros(2, np.float32)


@dataclass(frozen=True)
class _Windows(Unit):
    """Windows that overlap by at least half, and are joined under a Hann taper."""

    MAX_ROWS: ClassVar[int] = 256
    TAPER_FLOOR: ClassVar[float] = 0.0

    def slices(self, signal: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        length = self.preprocess.slice_length
        for start in slice_starts(len(signal), length, "cover"):
            window = np.asarray(signal[start : start + length], np.float32)
            yield start, self._to_input(window, ((0, length - len(window)), (0, 0)))

    def _to_input(self, window: np.ndarray, padding: tuple) -> np.ndarray:
        padded = np.zeros((len(window) + padding[0][1], window.shape[1]), window.dtype)
        padded[: len(window)] = window  # `np.pad` takes as long as a small network
        return padded

    def join(self, outputs: Iterable[tuple[int, np.ndarray]], samples: int) -> np.ndarray:
        """Overlap-add. Outputs are (member, time, ...)."""
        length, total = self.preprocess.slice_length, np.zeros(0)
        if samples <= length:
            return next(iter(outputs))[1][:, :samples]
        taper = np.hanning(length + 2)[1:-1].astype(np.float32) + self.TAPER_FLOOR
        weight = np.zeros(samples, np.float32)
        for start, output in outputs:
            output = np.moveaxis(output, 1, -1)
            total = total if start else np.zeros((*output.shape[:-1], samples), np.float32)
            total[..., start : start + length] += taper * output
            weight[start : start + length] += taper
        return np.moveaxis(total / weight, -1, 1)

    def rows(self, samples: int) -> int:
        return len(slice_starts(samples, self.preprocess.slice_length, "cover"))


@dataclass(frozen=True)
class LabelledWindows(_Windows):
    """A segmenter's windows. Validation is on whole records, without added noise."""

    settings: Segment

    MODELS: ClassVar[dict[str, bool]] = {"segmenters": True}
    IS_ANNOTATED: ClassVar[bool | None] = True
    TAPER_FLOOR: ClassVar[float] = 1e-3

    @property
    def shape(self) -> tuple[int, ...]:
        return self.preprocess.slice_length, self.settings.leads

    @property
    def exported_inputs(self) -> dict[str, tuple[int, ...]]:
        return {"signal": (self.preprocess.slice_length, len(self.preprocess.leads))}

    @property
    def grid(self) -> dict[str, Any]:
        return {"preprocess.fs": self.preprocess.fs, "preprocess.leads": self.preprocess.leads}

    def divide(self, dataset: Dataset, config: Config) -> Division:
        files, candidates, left_out = separate_noise(dataset, config, self.settings.noise)
        noise = Artefacts(files, self.preprocess) if files else None
        labels = SampleLabels(dataset, candidates, self.settings)
        require_usable(labels.of, left_out := [*labels.skipped, *left_out])
        ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(labels.of, 0))
        members = {
            part: tuple(member(dataset, name, annotations=labels.digest(name)) for name in names)
            for part, names in ids.items()
        }
        held = ids["validation"]
        examples = EpisodeExamples if self.settings.marks == "episodes" else SampleExamples

        def tally(case: int, probs: np.ndarray) -> np.ndarray:
            truth = labels.of_live_leads(held[case])
            right = np.take_along_axis(probs, truth.clip(0)[..., None], axis=2)[truth >= 0]
            return np.append(sample_confusion(truth, probs), -np.log(right.clip(1e-9)).sum())

        return Division(
            Parts(**members, noise=noise_members(noise)),
            crossing + left_out,
            notes + dataset.doubts(list(labels.of)),
            lambda *_: examples(labels, ids["train"], noise, config),
            lambda: HeldOut(
                len(held), lambda i: without_meta(dataset.source[held[i]]), tally=tally
            ),
        )

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        labels = SampleLabels(dataset, (), self.settings)
        labels.of = {n: np.ones(dataset.source[n].shape, np.int16) for n in dataset.entries}
        files = dict(zip(self.settings.noise, dataset.files.values(), strict=False))
        noise = Artefacts(files, self.preprocess) if files else None
        return SampleExamples(labels, list(labels.of), noise, config)

    def export_steps(self) -> Iterator[str]:
        yield from ("Stay in mV.", self._slice_step("cover"), "Pad the end with zeros.")
        yield f"Average the slices' probabilities under Hann windows plus {self.TAPER_FLOOR}."


@dataclass(frozen=True)
class NoisyWindows(_Windows):
    """A denoiser's single-lead windows. Training and validation use the noise's first half."""

    settings: Denoise

    MODELS: ClassVar[dict[str, bool]] = {"denoisers": True}
    IS_ANNOTATED: ClassVar[bool | None] = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.preprocess.slice_length, 1

    @property
    def exported_inputs(self) -> dict[str, tuple[int, ...]]:
        return {"signal": self.shape}

    @property
    def grid(self) -> dict[str, Any]:
        return {"preprocess.fs": self.preprocess.fs, "preprocess.band_hz": self.preprocess.band_hz}

    def _to_input(self, window: np.ndarray, padding: tuple) -> np.ndarray:
        window = np.pad(window, padding, "symmetric") if padding[0][1] else window
        return window - window.mean()

    def divide(self, dataset: Dataset, config: Config) -> Division:
        files, candidates, left_out = separate_noise(dataset, config, self.settings.noise)
        fs = self.preprocess.fs
        noise, minimum = Noise(files, fs, half=0), max(round(WINDOW_S * fs), self.shape[0])
        usable = [name for name in candidates if dataset.entries[name].samples >= minimum]
        short = f"shorter than a window of {minimum / fs:g} s"
        left_out = [*(Skipped(name, short) for name in candidates if name not in usable), *left_out]
        require_usable(usable, left_out)
        ids, crossing, notes = by_patient(dataset, config, dict.fromkeys(usable, 0))
        members = {part: tuple(member(dataset, name) for name in ids[part]) for part in ids}
        return Division(
            Parts(**members, noise=noise_members(noise)),
            crossing + left_out,
            notes + dataset.doubts(usable),
            lambda *_: NoisyExamples(dataset, ids["train"], noise, config, self.settings),
            lambda: self._held_out(dataset, ids["validation"], noise),
        )

    def _held_out(self, dataset: Dataset, names: list[str], noise: Noise) -> HeldOut:
        """The validation cases: each window with every noise mix, cycling through the test SNRs."""
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        for name in names:
            windows = fixed_windows(dataset, name, self.settings.scored_windows)
            for mix in noise.mixes if len(windows) else ():
                level = TEST_SNRS_DB[len(pairs) % len(TEST_SNRS_DB)]
                pairs.append((fixed_noise(windows, name, noise, mix, level), windows))
        if not pairs:
            raise EcgjaxError(f"{some(names)}: too flat to validate on; change split.seed")
        noisy, clean = map(np.concatenate, zip(*pairs, strict=True))

        def tally(case: int, estimate: np.ndarray) -> list[float]:
            loss = np.square(estimate[:, 0] - clean[case], dtype=float).mean()
            if self.settings.loss == "snr":
                loss = np.log1p(loss / (LOSS_FLOOR * np.square(clean[case]).mean()))
            return [loss, float(snr_db(clean[case], estimate[:, 0]))]

        return HeldOut(len(noisy), lambda i: without_meta(noisy[i, :, None]), tally=tally)

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        files = dict(zip(self.settings.noise, dataset.files.values(), strict=False))
        noise = Noise(files, self.preprocess.fs, half=0)
        return NoisyExamples(dataset, list(dataset.entries), noise, config, self.settings)

    def lead_step(self) -> str:
        return "Take each lead by itself, in mV."

    def export_steps(self) -> Iterator[str]:
        yield from (self._slice_step("cover"), "Mirror a short signal's end.")
        yield "Subtract each slice's mean. Stay in mV."
        yield "Average the slices of denoised, in mV, under Hann windows."
