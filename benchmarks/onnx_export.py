"""ONNX Runtime against JAX, and its time for one record, at the papers' sizes.

The weights are random, and the batch statistics those of the input. Give run folders to measure
trained models instead, whose logits are larger.
"""

import argparse
import time
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import onnxruntime

from ecgjax.config._recipes import load_recipe
from ecgjax.export._export import portable
from ecgjax.export._onnx_rules import to_onnx
from ecgjax.runs._run import Run, build_model
from ecgjax.tasks._objective import Objective
from ecgjax.tasks._task import task_of
from ecgjax.tasks.heads._classes import Softmax

RECIPES = ("ccdd_lcnn", "mitdb_drsl", "cpsc2018_dse_resnet")
MEASURED_S = 5


def untrained(recipe: str) -> tuple[nn.Module, dict, tuple[int, ...]]:
    config, card = load_recipe(recipe)
    model, shape, key = (
        build_model(config, card),
        task_of(config, card).unit.shape,
        jax.random.key(0),
    )
    signal = jax.random.normal(key, (2, *shape))
    variables = jax.jit(model.init)(key, signal)
    if "batch_stats" in variables:
        passing = jax.jit(
            lambda v: model.apply(v, signal, train=True, rngs=key, mutable=["batch_stats"])[1]
        )
        for _ in range(30):
            variables |= passing(variables)
    return model, variables, shape


def measure(name: str, model: nn.Module, variables: dict, shape: tuple[int, ...]) -> None:
    member = model, Objective((Softmax(model.num_classes),)), variables
    data = to_onnx(*portable([member], {"signal": shape, "meta": (2,)}, None), {})
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, rng = onnxruntime.InferenceSession(data, options), np.random.default_rng(0)
    inputs = {
        "signal": rng.standard_normal((8, *shape), np.float32),
        "meta": rng.standard_normal((8, 2), np.float32),
    }
    expected = np.asarray(jax.jit(model.apply)(variables, *inputs.values()))
    error = np.abs(session.run(["logits"], inputs)[0] - expected).max()

    one, times_ms = {key: value[:1] for key, value in inputs.items()}, []
    while sum(times_ms) < 1000 * MEASURED_S:
        began = time.perf_counter()
        session.run(None, one)
        times_ms.append(1000 * (time.perf_counter() - began))
    middle, late = np.percentile(times_ms, [50, 95])
    print(
        f"{name} {shape}: {len(data) / 1e6:.2f} MB; logits up to {np.abs(expected).max():.1f} "
        f"differ by {error:.1e}; {middle:.2f} ms on one thread, {late:.2f} at the 95th percentile"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", type=Path)
    runs = [Run.open(folder) for folder in parser.parse_args().runs]
    for run in runs:
        measure(run.config.model.name, run.model, run.best_variables(), run.task.unit.shape)
    for recipe in () if runs else RECIPES:
        measure(recipe, *untrained(recipe))
