"""Denoising and analysing single-lead streams whose state is kept by the caller.

Any process with the same models can take a stream's next chunk.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.inference._analyzer import Analyzer, Beat, analyzer_state, resume_analyzer
from ecgjax.inference._beat_finder import Gap
from ecgjax.inference._blocks import State
from ecgjax.inference._denoiser import Denoiser, denoiser_state, resume_denoiser
from ecgjax.inference._pretrained import open_runs

STATE_VERSION = 1


class Step(NamedTuple):
    denoised: np.ndarray  # (time,), following that of the step before
    beats: list[Beat]
    gaps: list[Gap]  # those that are new, or have grown
    state: bytes


class Monitor:
    """Without a folder, it takes the model that comes with the package. Threads may share it."""

    def __init__(self, beats: Path | None = None, denoiser: Path | None = None) -> None:
        self.runs = open_runs(beats, "beats", "serve") + open_runs(denoiser, "denoising", "serve")
        settings = self.runs[0].config.preprocess
        self._analyzer = Analyzer(settings.fs, settings.leads[0], beats)
        self._denoiser = Denoiser(settings.fs, 1, denoiser)

    def start(self, fs: float, lead: str) -> bytes:
        """The state of a new stream."""
        return _packed(*self._resume(fs, lead, {}, {}))

    def step(self, fs: float, lead: str, state: bytes, samples: np.ndarray, last: bool) -> Step:
        """`samples` are (time,) in mV. After the `last` there is no state."""
        analyzer, denoiser = self._resume(fs, lead, *_unpacked(state))
        known = set(analyzer.gaps)
        beats, denoised = analyzer.feed(samples), denoiser.feed(samples)
        if last:
            beats += analyzer.finish()
            denoised = np.concatenate([denoised, denoiser.finish()])
        gaps = [gap for gap in analyzer.gaps if gap not in known]
        return Step(denoised[:, 0], beats, gaps, b"" if last else _packed(analyzer, denoiser))

    def _resume(
        self, fs: float, lead: str, of_analyzer: State, of_denoiser: State
    ) -> tuple[Analyzer, Denoiser]:
        return (
            resume_analyzer(self._analyzer, fs, lead, of_analyzer),
            resume_denoiser(self._denoiser, fs, of_denoiser),
        )


def _packed(analyzer: Analyzer, denoiser: Denoiser) -> bytes:
    arrays: dict[str, Any] = {"format_version": STATE_VERSION}
    arrays |= {f"analyzer.{key}": value for key, value in analyzer_state(analyzer).items()}
    arrays |= {f"denoiser.{key}": value for key, value in denoiser_state(denoiser).items()}
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _unpacked(state: bytes) -> list[State]:
    with np.load(io.BytesIO(state), allow_pickle=False) as arrays:
        if arrays["format_version"] > STATE_VERSION:
            raise EcgjaxError("a newer release has worked on this stream; upgrade this server")
        return [
            {key.removeprefix(owner): arrays[key] for key in arrays if key.startswith(owner)}
            for owner in ("analyzer.", "denoiser.")
        ]
