"""ecgjax analyze and denoise."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli import _options as options


def analyze(
    file: options.File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    *,
    run: options.RunOverride = None,
    score: Annotated[
        str | None,
        typer.Option(metavar="SUFFIX", help="Score by EC57 against these annotations, e.g. atr."),
    ] = None,
    use: options.Use = None,
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Holter analysis: report the beats, noise and episodes of a recording of any length."""
    recording = options.open_recording(file, use, unstated)

    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._outputs import check_destination
    from ecgjax.holter._analysis import analyze_recording
    from ecgjax.holter._analysis_files import score_analysis, write_analysis
    from ecgjax.holter._analysis_report import analysis_tables
    from ecgjax.io._annotations import read_annotations
    from ecgjax.runtime._compile_cache import compile_cache

    check_destination(out)
    reference = read_annotations(recording.path, score.lstrip(".")) if score else None
    with compile_cache():
        result = analyze_recording(recording, run)
    if reference:
        result.summary["ec57"] = score_analysis(result, reference)
    write_analysis(result, out)
    print(
        f"{recording.path}: {result.summary['analysed_share']:.1%} could be analysed, with "
        f"{len(result.samples):,} model-labelled beats in {', '.join(result.leads)}"
    )
    print_results(analysis_tables(result), out, result.summary["warnings"])


def denoise(
    file: options.File,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, or a .hea for WFDB.")],
    *,
    run: options.RunOverride = None,
    use: options.Use = None,
    unstated: options.MetadataFlags,
    trust_code: options.TrustCode = False,
) -> None:
    """Remove the noise from a recording of any length, keeping its sampling rate and length."""
    recording = options.open_recording(file, use, unstated)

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
    warn(*warnings)
