"""What `ecgjax inspect RUN` says: what a run is, what it expects, and what it was trained on."""

from collections.abc import Iterator
from typing import Any

from ecgjax._errors import some
from ecgjax.config._training_keys import is_user_code
from ecgjax.evaluation._ensemble import run_warnings
from ecgjax.runs._run import Run

_LISTED_OUTPUTS = 12


def describe_run(run: Run) -> dict[str, Any]:
    """The weights are verified, and no custom code is run."""
    config, manifest, step = run.config, run.manifest, run.best_step()
    arrays, info = run.best.arrays(step), run.best.info(step)
    takes_meta = run.task.covariates or config.model.options.get("meta_features", 1)
    return {
        "run": run.name,
        "task": run.task.kind,
        "title": run.task.title,
        "model": config.model.model_dump(mode="json"),
        "has_code": is_user_code(config.model.name),
        "parameters": sum(x.size for name, x in arrays.items() if name.startswith("params.")),
        "outputs": list(run.task.outputs),
        "preprocess": config.preprocess.model_dump(mode="json"),
        "covariates": sorted(run.task.inputs) if takes_meta else [],
        "database": manifest.card.title,
        "data": list(manifest.data),
        "records": {part: len(members) for part, members in run.parts if members},
        "init_from": config.train.init_from,
        "imported": manifest.imported,
        "step": step,
        "validation": {
            key.removeprefix("validation_"): value
            for key, value in info.items()
            if key.startswith("validation_")
        },
        "versions": manifest.versions,
        "warnings": run_warnings([run], names=[run.name]),
    }


def run_in_words(facts: dict[str, Any]) -> Iterator[str]:
    settings, outputs = facts["preprocess"], facts["outputs"]
    code = ", custom code that needs --trust-code" * facts["has_code"]
    yield f"{facts['run']}: {facts['title']}"
    yield f"model: {facts['model']['name']}, {facts['parameters']:,} parameters{code}"
    if outputs:
        yield f"outputs ({len(outputs)}): {some(outputs, _LISTED_OUTPUTS)}"
    low, high = settings["band_hz"]
    band = f"{low:g} to {high:g} Hz" if high else f"from {low:g} Hz" if low else "none"
    yield f"leads: {', '.join(settings['leads'])}; if one is missing: {settings['missing_leads']}"
    yield (
        f"input: slices of {settings['slice_length'] / settings['fs']:g} s at {settings['fs']:g} "
        f"Hz; filter: {band}; normalisation: {settings['normalize']}"
    )
    if facts["covariates"]:
        yield f"covariates: {', '.join(facts['covariates'])}"
    counts = ", ".join(f"{count:,} {part}" for part, count in facts["records"].items())
    folders = f" ({', '.join(facts['data'])})" * bool(facts["data"])
    yield f"data: {facts['database']}{folders}"
    yield f"records: {counts or 'none known'}{', and others elsewhere' * facts['imported']}"
    if facts["init_from"]:
        yield f"started from: {facts['init_from']}"
    if scores := ", ".join(f"{name} {value:.3g}" for name, value in facts["validation"].items()):
        yield f"validation at step {facts['step']:,}: {scores}"
    yield f"written by: ecgjax {facts['versions'].get('ecgjax')}"
