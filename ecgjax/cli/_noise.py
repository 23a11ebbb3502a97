"""ecgjax noise."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax._errors import EcgjaxError
from ecgjax.cli import _options as options


def noise(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A beat classifier's folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder.")],
    data: options.Folders = None,
    split: options.Split = None,
    denoiser: Annotated[
        Path | None, typer.Option(metavar="RUN", help="A denoiser of your own, in place of ours.")
    ] = None,
    snr: Annotated[
        list[float] | None,
        typer.Option(metavar="DB", help="May be repeated. Default: 12, 6, 0 and -6."),
    ] = None,
    combine: options.Combine = "mean",
    fs: options.Rate = None,
    units: options.Units = None,
    leads: options.Leads = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Score a beat classifier on clean, noisy and denoised signals."""
    if not all(-40 <= level <= 100 for level in snr or ()):
        raise EcgjaxError("--snr is in dB; give values from -40 to 100")

    from ecgjax.cli._print import print_results
    from ecgjax.evaluation._records import Request
    from ecgjax.io._read import make_hints
    from ecgjax.runtime._compile_cache import compile_cache
    from ecgjax.simulate._noise import TEST_SNRS_DB
    from ecgjax.studies._destination import check_study_destination
    from ecgjax.studies._noise import study_noise
    from ecgjax.studies._noise_summary import noise_table, write_noise_study

    out, levels = out, sorted(set(snr or TEST_SNRS_DB), reverse=True)
    check_study_destination(out)
    request = Request(data or (), split, None, make_hints(fs, units, leads))
    with compile_cache():
        study = study_noise(run, denoiser, request, levels, combine)
    write_noise_study(study, out)
    print(f"{len(study.plain.scored)} beats scored: {study.plain.description}")
    print_results([noise_table(study)], out, study.warnings)
