"""XLA's cost and memory analysis of the full-size DSE-ResNet, on one device and on all.

    JAX_NUM_CPU_DEVICES=8 python benchmarks/sharding.py [step|validation|ensemble] [key=value]...

The ensemble is ten members under `vmap`, as accelerators run it.
"""

import json
import re
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ecgjax.config._recipes import load_recipe
from ecgjax.runs._forward import Pass, ensemble_mesh, jit_members
from ecgjax.runs._run import build_model
from ecgjax.runtime._mesh import placement
from ecgjax.tasks._task import task_of
from ecgjax.training._program import jit_step, knobs_of, program_of

COLLECTIVE = r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("
MEMBERS = 10


def lower(what: str, settings: Sequence[str], devices: Sequence[Any]) -> jax.stages.Lowered:
    config, card = load_recipe("cpsc2018_dse_resnet", settings)
    model, size, on = build_model(config, card), config.train.batch_size, placement(devices)
    program, knobs = program_of(config, model, task_of(config, card)), knobs_of(config, model)
    signal = jax.ShapeDtypeStruct((size, *program.shape), "float32")
    meta, state = jax.ShapeDtypeStruct((size, 2), "float32"), jax.eval_shape(program.init, knobs)
    if what == "step":
        batch = {"signal": signal, "meta": meta, "label": jax.ShapeDtypeStruct((size,), "int32")}
        return jit_step(program, on).jitted.lower(state, batch, knobs)
    count, mapping = (MEMBERS, "vmap") if what == "ensemble" else (1, "map")
    stacked = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), state.variables)
    mesh, index = ensemble_mesh(devices), [0] * (mapping == "map")
    rows = jax.NamedSharding(mesh, on.by_batch.spec)
    inputs = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=rows) for x in (signal, meta))
    return jit_members(Pass(model, program.objective), mesh, mapping).jitted.lower(
        *index, stacked, *inputs
    )


if __name__ == "__main__":
    settings = [word for word in sys.argv[1:] if "=" in word]
    for what in [word for word in sys.argv[1:] if "=" not in word] or ["step"]:
        for devices in (jax.devices()[:1], jax.devices()):
            # It never runs, so its machine code need not be good.
            compiled = lower(what, settings, devices).compile({"xla_backend_optimization_level": 0})
            per_device = {
                "what": what,
                "devices": len(devices),
                "gflops": compiled.cost_analysis()["flops"] / 1e9,
                "scratch_mb": round(compiled.memory_analysis().temp_size_in_bytes / 1e6),
                "collectives": Counter(re.findall(COLLECTIVE, compiled.as_text())),
            }
            print(json.dumps(per_device))
