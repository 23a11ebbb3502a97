"""ecgjax denoise."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def denoise(
    file: options.File,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, or a .hea for WFDB.")],
    run: options.OwnRun = None,
    use: options.Use = None,
    fs: options.Rate = None,
    units: options.Units = None,
    leads: options.Leads = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Take the noise off a recording of any length. The result has its rate and length."""
    recording, out = options.open_recording(file, use, fs, units, leads), out

    from ecgjax._progress import warn
    from ecgjax.holter._denoised_file import denoise_recording
    from ecgjax.runtime._compile_cache import compile_cache

    with compile_cache():
        written, warnings = denoise_recording(recording, out, run)
    start = recording.start
    print(
        f"{' and '.join(map(str, written))}: {recording.length:,} samples of "
        f"{', '.join(start.leads)} at {start.fs:g} Hz, in mV"
    )
    for warning in warnings:
        warn(warning)
