"""The compiler's own account of the full-size training step, on one device and on all.

JAX_NUM_CPU_DEVICES=8 python benchmarks/sharding.py [key=value]...
"""

import json
import re
import sys
from collections import Counter

import jax

from ecgjax.config._recipes import load_recipe
from ecgjax.runs._run import build_model
from ecgjax.runtime._mesh import placement
from ecgjax.training._program import jit_step, knobs_of, program_of

COLLECTIVE = r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("


def main() -> None:
    config, card = load_recipe("cpsc2018_dse_resnet", sys.argv[1:])
    model, size = build_model(config, card), config.train.batch_size
    program, knobs = program_of(config, model), knobs_of(config, model)
    batch = {
        "signal": jax.ShapeDtypeStruct((size, *program.shape), "float32"),
        "meta": jax.ShapeDtypeStruct((size, 2), "float32"),
        "label": jax.ShapeDtypeStruct((size,), "int32"),
    }
    state = jax.eval_shape(program.init, knobs)
    for devices in (jax.devices()[:1], jax.devices()):
        lowered = jit_step(program, placement(devices)).jitted.lower(state, batch, knobs)
        # It never runs, so its machine code need not be good.
        compiled = lowered.compile({"xla_backend_optimization_level": 0})
        per_device = {
            "devices": len(devices),
            "gflops": compiled.cost_analysis()["flops"] / 1e9,
            "scratch_mb": round(compiled.memory_analysis().temp_size_in_bytes / 1e6),
            "collectives": Counter(re.findall(COLLECTIVE, compiled.as_text())),
        }
        print(json.dumps(per_device))


if __name__ == "__main__":
    main()
