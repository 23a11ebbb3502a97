"""An exported model's inputs and outputs, and its JSON description. All tensors are float32.

- The input `signal` is (batch, time, lead), of preprocessed slices or beats. Blocks have a fourth
  axis.
- The input `meta` is (batch, 2) for age and sex, and (batch, 22) for beats in context. A denoiser
  and a segmenter have none.
- The output `logits` is (batch, class). An ensemble has `member_logits`, which is (batch, member,
  class).
- The output `probabilities` is (batch, class). It is the members' mean, and is not calibrated.
- A segmenter takes all of its recipe's leads, and its outputs have (time, lead) before the class.
- A denoiser's only output is `denoised`, and a regression's or an outcome model's is `values`.

The description is `FILE.json`, and is also in an ONNX file's metadata, under `ecgjax`:

- `classes` names the outputs' columns. `thresholds`, `calibration` and `statements` turn
  probabilities into predicted labels.
- `covariates`, if the recipe names any, has the encoding of each in `meta`. Where an ensemble's
  members scale them differently, it lists each member's in turn.
- `inputs` and `outputs` give shapes and names.
- `preprocess` has the recipe's keys, and `filter` the band-pass's coefficients.
- `steps` describes each step from a record in mV to the prediction. For beats in context, it refers
  to our source code.
- `format_version`, `task`, `models`, `ecgjax`, `warnings` and `notice` say where it came from.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ecgjax._version import __version__
from ecgjax.evaluation._ensemble import calibration_of, joint_meta, run_warnings, thresholds_of
from ecgjax.evaluation._operating_points import output_thresholds
from ecgjax.runs._run import Run
from ecgjax.signal._filters import band_pass_design
from ecgjax.tasks._task import WHOLE_RECORDS

FORMAT_VERSION = 1


def describe_export(
    runs: Sequence[Run], inputs: Mapping[str, Any], outputs: Sequence[str]
) -> dict[str, Any]:
    task, config, manifest = runs[0].task, runs[0].config, runs[0].manifest
    settings, thresholds, calibration = config.preprocess, thresholds_of(runs), calibration_of(runs)
    means = None if thresholds is None else thresholds.mean(axis=0).tolist()
    covariates = [covariate.model_dump(mode="json") for covariate in joint_meta(runs)[0]]
    design = band_pass_design(settings.fs, settings.band_hz)
    return {
        "format_version": FORMAT_VERSION,
        "ecgjax": __version__,
        "notice": "Research software, not a medical device.",
        "warnings": run_warnings(runs),
        "task": task.kind,
        "models": [run.config.model.name.rpartition(":")[2] for run in runs],
        "classes": list(task.outputs),
        "statements": {name: s.model_dump() for name, s in manifest.card.statements.items()},
        "thresholds": output_thresholds(runs) if task.outcomes else means,
        **({"covariates": covariates} if covariates else {}),
        "calibration": calibration and calibration.model_dump(mode="json"),
        "inputs": {
            name: [size if isinstance(size, int) else "batch" for size in like.shape]
            for name, like in inputs.items()
        },
        "outputs": list(outputs),
        "preprocess": settings.model_dump(mode="json"),
        "filter": design and {"sos": design[0].tolist(), "padding": design[1]},
        "steps": list(_steps(runs[0], calibration is not None)),
    }


def _steps(run: Run, is_calibrated: bool) -> Iterator[str]:
    task, settings = run.task, run.config.preprocess
    if settings.repair and task.kind in WHOLE_RECORDS:
        yield (
            "Remove any padding, lost samples, settling start and mains hum, and complete a "
            "printout's leads, as ecgjax/signal/_repair.py does. A sound record needs none of that."
        )
    yield task.unit.lead_step()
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
    yield from task.unit.export_steps()
    yield from dict.fromkeys(x for head in task.heads for x in head.export_steps(is_calibrated))
    if run.manifest.card.withheld(()):
        yield "Withhold a class unless the record has one of the sets of leads that it needs."
