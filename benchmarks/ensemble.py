"""Time an ensemble's members under `vmap`, against running them one after another."""

from functools import partial

import jax
import numpy as np
from timing import alternate, machine, rate

from ecgjax.config._recipes import load_recipe
from ecgjax.models._variables import init_variables
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import build_model
from ecgjax.signal._preprocess import input_shape
from ecgjax.tasks._task import task_of

MEMBERS = 5


def compare(recipe: str, count: int) -> None:
    config, card = load_recipe(recipe)
    model, shape = build_model(config, card), input_shape(config.preprocess)
    init = jax.jit(partial(init_variables, model, shape=shape))
    stacked = stack([init(jax.random.key(seed)) for seed in range(MEMBERS)])
    signal = np.random.default_rng(0).standard_normal(shape, np.float32)
    records = [(signal, np.zeros(2, np.float32))] * count

    def predict(forward: Forward) -> list[np.ndarray]:
        return list(forward(stacked, records, count))

    task = task_of(config, card)
    contenders = {way: partial(predict, Forward(model, task, way)) for way in ("vmap", "map")}
    for mapping, seconds in alternate(contenders, 5).items():
        print(f"{recipe:22}{mapping:6}{rate(seconds, count)} slices/s", flush=True)


if __name__ == "__main__":
    print(f"{machine()}; {jax.default_backend()}; {MEMBERS} members")
    compare("chapman_rhythm", 144)
    compare("cpsc2018_dse_resnet", 4)
