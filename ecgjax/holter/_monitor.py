"""Denoising and analysing single-lead streams whose state is kept by the caller.

Any process with the same models can take a stream's next chunk.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from flax.serialization import msgpack_restore, msgpack_serialize

from ecgjax._errors import EcgjaxError
from ecgjax._progress import Advance
from ecgjax.holter._analysis import Analysis, analyze_with
from ecgjax.holter._analyzer import Analyzer, Beat, analyzer_state, resume_analyzer
from ecgjax.holter._beat_finder import Gap
from ecgjax.holter._blocks import State
from ecgjax.holter._denoiser import Denoiser, denoiser_state, resume_denoiser
from ecgjax.holter._episodes import Episode
from ecgjax.io._recording import Recording
from ecgjax.runs._members import open_runs

_STATE_VERSION = 3


class Step(NamedTuple):
    denoised: np.ndarray  # (time,), continuing from the previous step's
    beats: list[Beat]
    gaps: list[Gap]  # only the gaps that are new or have grown
    episodes: list[Episode]  # likewise
    state: bytes


class Monitor:
    """A thread-safe beat classifier and denoiser for streams, by default the shipped models."""

    def __init__(self, beats: Path | None = None, denoiser: Path | None = None) -> None:
        self.runs = open_runs(beats, "beats", "serve") + open_runs(denoiser, "denoising", "serve")
        settings = self.runs[0].config.preprocess
        self._analyzer = Analyzer(settings.fs, settings.leads[0], beats)
        self._denoiser = Denoiser(settings.fs, 1, denoiser)

    def start(self, fs: float, lead: str) -> bytes:
        """The state of a new stream."""
        return _serialize(*self._resume(fs, lead, {}, {}))

    def step(self, fs: float, lead: str, state: bytes, samples: np.ndarray, last: bool) -> Step:
        """Process a chunk of (time,) samples in mV. After the `last` chunk the state is empty."""
        analyzer, denoiser = self._resume(fs, lead, *_deserialize(state))
        known = set(analyzer.gaps)
        beats, denoised = analyzer.feed(samples), denoiser.feed(samples)
        if last:
            beats += analyzer.finish()
            denoised = np.concatenate([denoised, denoiser.finish()])
        gaps = [gap for gap in analyzer.gaps if gap not in known]
        state = b"" if last else _serialize(analyzer, denoiser)
        return Step(denoised[:, 0], beats, gaps, analyzer.episodes, state)

    def analyzer_for(self, recording: Recording) -> Analyzer:
        """A new analyzer, or an error if the models cannot take that rate or those leads."""
        return resume_analyzer(self._analyzer, recording.start.fs, recording.start.leads, {})

    def analysis(self, recording: Recording, advance: Advance = lambda *_: None) -> Analysis:
        """Analyse a whole recording, as `ecgjax analyze` does."""
        analyzer, run = self.analyzer_for(recording), self.runs[0]
        return analyze_with(analyzer, recording, run, run.folder.name, advance)

    def _resume(
        self, fs: float, lead: str, of_analyzer: State, of_denoiser: State
    ) -> tuple[Analyzer, Denoiser]:
        return (
            resume_analyzer(self._analyzer, fs, lead, of_analyzer),
            resume_denoiser(self._denoiser, fs, of_denoiser),
        )


def _serialize(analyzer: Analyzer, denoiser: Denoiser) -> bytes:
    """The state as msgpack. An .npz would need `ast`, which is not thread-safe in Python 3.11.7."""
    parts = {"analyzer": analyzer_state(analyzer), "denoiser": denoiser_state(denoiser)}
    return msgpack_serialize({"format_version": _STATE_VERSION, **parts})


def _deserialize(state: bytes) -> tuple[State, State]:
    parts = msgpack_restore(state)
    if parts["format_version"] > _STATE_VERSION:
        raise EcgjaxError("a newer release has worked on this stream; upgrade this server")
    return parts["analyzer"], parts["denoiser"]
