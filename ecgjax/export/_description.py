"""An exported model, and the description beside it. All tensors are float32.

- The input `signal` is (batch, time, lead), of preprocessed slices or beats. Blocks have a fourth
  axis.
- The input `meta` is (batch, 2) for age and sex, and (batch, 22) for beats in context. A denoiser
  has none.
- The output `logits` is (batch, class). An ensemble has `member_logits`, which is (batch, member,
  class).
- The output `probabilities` is (batch, class). It is the members' mean, and is not calibrated.
- A denoiser's only output is `denoised`, and a regression's is `values`.

The description is `FILE.json`, and is also in an ONNX file's metadata, under `ecgjax`:

- `classes` names the outputs' columns. `thresholds`, `calibration` and `statements` turn
  probabilities into an answer.
- `inputs` and `outputs` give shapes and names.
- `preprocess` has the recipe's keys, and `filter` the band-pass's coefficients.
- `steps` leads in words from a record in mV to the answer. For beats in context, it refers to our
  source.
- `format_version`, `task`, `models`, `ecgjax`, `warnings` and `notice` say where it came from.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ecgjax._version import __version__
from ecgjax.config._schema import Config
from ecgjax.evaluation._ensemble import calibration_of, run_warnings, thresholds_of
from ecgjax.runs._run import Run
from ecgjax.signal._filters import band_pass_design

FORMAT_VERSION = 1

_MISSING = {
    "refuse": "Refuse a record that still lacks one.",
    "zero": "One that is still missing is zero.",
    "substitute": "For a missing one take its twin (II and MLII), else any other lead.",
}
_SCALES = {
    "minmax": "Scale {} as a whole, all leads together, so that its extremes are -3 and 3.",
    "zscore": "Scale {} as a whole, all leads together, to mean 0 and standard deviation 1.",
    "center": "Subtract each lead's mean within each slice, before any padding. Stay in mV.",
    "none": "Stay in mV.",
}
_SLICES = {
    "first": "Take the first {length} samples.",
    "paper": "Of L samples take one slice of {length} if L < 1.5 * {length}, else "
    "floor(2 L / {length}) slices, of which slice i starts at floor(i * {length} / 2).",
    "cover": "With spare = max(L - {length}, 0) for L samples and n = ceil(2 spare / {length}), "
    "take n + 1 slices of {length}, of which slice i starts at floor(i * spare / max(n, 1)).",
    "block": "Of L samples take {count} slices of {length}, each overlapping the last by "
    "floor(({count} * {length} - L) / ({count} - 1)), kept within 0 and {length}, and stack them "
    "on the last axis as one example.",
}


def describe_export(
    runs: Sequence[Run], inputs: Mapping[str, Any], outputs: Sequence[str]
) -> dict[str, Any]:
    config, manifest = runs[0].config, runs[0].manifest
    settings, thresholds, calibration = config.preprocess, thresholds_of(runs), calibration_of(runs)
    design = band_pass_design(settings.fs, settings.band_hz)
    return {
        "format_version": FORMAT_VERSION,
        "ecgjax": __version__,
        "notice": "Research software, not a medical device.",
        "warnings": run_warnings(runs),
        "task": config.task,
        "models": [run.config.model.name.rpartition(":")[2] for run in runs],
        "classes": [] if config.denoise else list(manifest.classes),
        "statements": {name: own.model_dump() for name, own in manifest.card.statements.items()},
        "thresholds": None if thresholds is None else thresholds.mean(axis=0).tolist(),
        "calibration": calibration and calibration.model_dump(mode="json"),
        "inputs": {
            name: [size if isinstance(size, int) else "batch" for size in like.shape]
            for name, like in inputs.items()
        },
        "outputs": list(outputs),
        "preprocess": settings.model_dump(mode="json"),
        "filter": design and {"sos": design[0].tolist(), "padding": design[1]},
        "steps": [*_conditioning(config), *_examples(config), *_answer(runs)],
    }


def _conditioning(config: Config) -> Iterator[str]:
    settings = config.preprocess
    if config.denoise:
        yield "Take each lead by itself, in mV."
    else:
        yield (
            f"Take the leads {', '.join(settings.leads)} in this order, in mV. Two limb leads give "
            "the others: III = II - I, aVR = -(I + II) / 2, aVL = I - II / 2, aVF = II - I / 2. "
            + _MISSING[settings.missing_leads]
        )
    yield "Bridge missing samples with straight lines."
    yield (
        f"Resample each lead about its mean to {settings.fs:g} Hz, as SciPy's resample_poly does "
        "with padtype 'edge'."
    )
    if any(settings.band_hz):
        yield (
            "Filter forwards and backwards with filter.sos, after mirroring filter.padding samples "
            "at each end, as SciPy's sosfiltfilt does with padtype 'even'."
        )
    if settings.erase:
        yield f"Set the leads {', '.join(settings.erase)} to zero."


def _examples(config: Config) -> Iterator[str]:
    settings, length = config.preprocess, config.preprocess.slice_length
    if config.beats:
        yield (
            f"Cut {length} samples for each beat, from {config.beats.before} before its R peak. "
            "Beyond the record's ends, repeat its first and last sample."
        )
    if config.beats and config.beats.context:
        yield (
            "Centre and level the beats, and add their context to signal and meta, as ecgjax's "
            "signal/_beats.py and signal/_context.py do."
        )
    scale = _SCALES[settings.normalize].format("each beat" if config.beats else "the record")
    spares_flat = settings.erase or settings.missing_leads == "zero"
    yield scale + " Leads of zeros have no part in the scale." * bool(spares_flat)
    if settings.skip:
        yield f"Drop the first {settings.skip} samples, if there are more."
    if not config.beats:
        rule = _SLICES["cover" if config.denoise else settings.slicing]
        yield rule.format(length=length, count=settings.block_slices)
        yield "Mirror a short signal's end." if config.denoise else "Pad the end with zeros."
    if not config.denoise and not (config.beats and config.beats.context):
        yield "meta is (age - 60) / 20, then 1 for male or -1 for female. Unknown is 0 in both."


def _answer(runs: Sequence[Run]) -> Iterator[str]:
    config, multilabel = runs[0].config, runs[0].manifest.card.multilabel
    if config.denoise:
        yield "Average the slices of denoised, in mV, under Hann windows."
        return
    if config.regression:
        yield "Average values over the record's slices. They are in the targets' own units."
        return
    if not config.beats:
        yield "Average probabilities over the record's slices."
    yield "The answer is " + (
        "each class that reaches its threshold." if multilabel else "the likeliest class."
    )
    if runs[0].manifest.card.withheld(()):
        yield "Withhold a class unless the record has one of the sets of leads that it needs."
    if calibration_of(runs):
        form = (
            "sigmoid(logit(p) / temperature + shifts)"
            if multilabel
            else "softmax(log(p) / temperature)"
        )
        yield f"For calibrated probabilities, take {form} of that average."
