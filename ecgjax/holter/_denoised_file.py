"""Denoising from file to file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, about
from ecgjax._progress import progress
from ecgjax._version import __version__
from ecgjax.holter._denoiser import Denoiser
from ecgjax.io._recording import Recording
from ecgjax.io._write import signal_files, write_signal
from ecgjax.runs._members import RunFolder, open_runs


def denoise_recording(
    recording: Recording, out: Path, run: RunFolder
) -> tuple[list[Path], list[str]]:
    """Write the denoised recording to `out`. Returns the files written, and the warnings."""
    files, start = signal_files(out), recording.start
    for file in files:
        if file.exists() and any(map(file.samefile, recording.files)):
            raise EcgjaxError(f"{file}: is part of the recording itself; choose another --out")
    open_runs(run, "denoising", "denoise")  # now, so that errors do not name the recording
    warnings: list[str] = []

    def chunks() -> Iterator[np.ndarray]:
        with about(recording.path):
            denoiser = Denoiser(start.fs, len(start.leads), run)
            with progress("denoising", recording.length) as advance:
                for chunk in recording.chunks():
                    yield denoiser.feed(chunk)
                    advance(len(chunk), "")
            yield denoiser.finish()
        warnings.extend([*recording.warnings, *denoiser.warnings])

    write_signal(out, start, chunks(), f"Denoised by ecgjax {__version__}")
    return files, warnings
