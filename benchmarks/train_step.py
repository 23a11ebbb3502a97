"""The full-size DSE-ResNet training step against the same network in PyTorch, both in float32.

Each step is forward, backward and an SGD update, with batch statistics and dropout. PyTorch runs
in four layouts, and the ratio is against the fastest. Both use the CPU.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from timing import alternate, machine, rate
from torch_dse_resnet import TorchDSEResNet

from ecgjax.config._recipes import load_recipe
from ecgjax.config._schema import Config
from ecgjax.data._batches import Batch
from ecgjax.signal._preprocess import input_shape
from ecgjax.training._mesh import placement
from ecgjax.training._program import jit_init, jit_step, knobs_of, program_of
from ecgjax.training._run import build_model
from ecgjax.training._step import State


def jax_step(model: Any, config: Config, state: State, batch: Batch) -> Callable[[], None]:
    on, knobs = placement(), knobs_of(config, model)
    step = jit_step(program_of(config, model), on)
    state = jax.device_put(jax.device_get(state), on.replicated, may_alias=False)

    def call() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(step(state, batch, knobs))

    return call


def torch_step(model: torch.nn.Module, config: Config, batch: Batch) -> Callable[[], None]:
    settings = config.optimizer
    optimizer = torch.optim.SGD(model.parameters(), settings.learning_rate, settings.momentum)
    signal, meta, label = (torch.from_numpy(batch[name]) for name in ("signal", "meta", "label"))

    def call() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model.train()(signal, meta), label.long()).backward()
        optimizer.step()

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")

    config, card = load_recipe("cpsc2018_dse_resnet")
    model: Any = build_model(config, card)
    size, shape, rng = (
        arguments.batch_size,
        input_shape(config.preprocess),
        np.random.default_rng(0),
    )
    batch = {
        "signal": rng.standard_normal((size, *shape), np.float32),
        "meta": rng.standard_normal((size, 2), np.float32),
        "label": rng.integers(9, size=size, dtype=np.int32),
    }
    state = jit_init(program_of(config, model))(knobs_of(config, model))
    params = state.variables["params"]
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    sample = batch["signal"][:1], batch["meta"][:1]
    logits = np.asarray(jax.jit(model.apply)(state.variables, *sample))

    contenders = {
        "ecgjax": jax_step(model, config, state, batch),
        "ecgjax, direct convolution": jax_step(model.clone(conv="direct"), config, state, batch),
    }
    for time_axis, plane in ((2, "time x lead"), (3, "lead x time")):
        for channels_last in (False, True):
            twin = TorchDSEResNet(params, model.dropout, time_axis, channels_last)
            assert sum(p.numel() for p in twin.parameters()) == count
            theirs = twin.eval()(*map(torch.from_numpy, sample)).detach().numpy()
            np.testing.assert_allclose(theirs, logits, atol=1e-4 * np.abs(logits).max())
            name = f"PyTorch, {plane}, channels {'last' if channels_last else 'first'}"
            contenders[name] = torch_step(twin, config, batch)

    print(f"{machine()}; JAX {jax.__version__}, PyTorch {torch.__version__}")
    print(f"{count:,} parameters and equal logits in both; batch {size} of {shape}")
    seconds = alternate(contenders, arguments.rounds)
    for name, times in seconds.items():
        print(f"{name:40} {rate(times, size)} records/s")
    median = {name: statistics.median(times) for name, times in seconds.items()}
    fastest = min(time for name, time in median.items() if name.startswith("PyTorch"))
    print(f"ecgjax is {fastest / median['ecgjax']:.2f} times as fast as the fastest PyTorch layout")


if __name__ == "__main__":
    main()
