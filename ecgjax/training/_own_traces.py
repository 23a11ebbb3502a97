"""Telling whether a user's own code still does what it did when its run began.

A name says too little, since a notebook redefines it. A file's text says too much, since most edits
change nothing. So the step is traced, and the program that it gives is compared.
"""

import hashlib
import re

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._training_keys import is_own
from ecgjax.runs._run import Run, example_shape
from ecgjax.training._program import knobs_of, program_of


def traces_of(run: Run) -> dict[str, str]:
    """A digest under the version of JAX, whose way of printing programs may change."""
    config, outputs = run.config, len(run.manifest.classes)
    if not any(map(is_own, (config.model.name, config.optimizer.name, config.train.loss))):
        return {}
    program, knobs = program_of(config, run.model), knobs_of(config, run.model)
    size, shape = config.train.batch_size, example_shape(config)
    label = jax.ShapeDtypeStruct((size,), np.int32)
    if config.denoise or config.regression or run.manifest.card.multilabel:
        label = jax.ShapeDtypeStruct((size, *(shape if config.denoise else [outputs])), np.float32)
    if config.segment:
        label = jax.ShapeDtypeStruct((size, *shape), np.int32)
    batch = {
        "signal": jax.ShapeDtypeStruct((size, *shape), np.float32),
        "meta": jax.ShapeDtypeStruct((size, getattr(run.model, "META_SIZE", 2)), np.float32),
        "label": label,
    }
    traced = jax.make_jaxpr(program.step)(jax.eval_shape(program.init, knobs), batch, knobs)
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    return {jax.__version__: hashlib.sha256(text.encode()).hexdigest()[:20]}


def refuse_other_code(earlier: Run, traces: dict[str, str]) -> None:
    if any(earlier.manifest.traces.get(version, own) != own for version, own in traces.items()):
        raise EcgjaxError(
            f"{earlier.folder}: was begun with another model, loss or optimiser of the same name; "
            "restore that code to resume, or choose a new --out"
        )
