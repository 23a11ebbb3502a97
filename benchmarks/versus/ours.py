"""The ecgjax side: the real training step and evaluation pass, set up as the commands do."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

from ecgjax.config._recipes import load_recipe
from ecgjax.runs._forward import Forward, stack
from ecgjax.runs._run import build_model
from ecgjax.runtime import _cpu, _heap
from ecgjax.runtime._mesh import placement, put
from ecgjax.tasks._task import Task, task_of
from ecgjax.training import init_state, make_step
from ecgjax.training._program import first_state, jit_init, jit_step, knobs_of, program_of
from scripts.model_sizes import flops
from versus.cases import Case, Problem, Variant


def _open(case: Case, precision: str = "float32") -> tuple[Any, Any, Task]:
    settings = [f"train.batch_size={case.batch_size}", f"train.precision={precision}"]
    settings += ["optimizer.name=sgd", "optimizer.learning_rate=0.001", "optimizer.momentum=0.9"]
    settings += ["optimizer.weight_decay=0", "optimizer.clip_norm=0", "train.ema_decay=0"]
    config, card = load_recipe(case.recipe, [*settings, *case.settings])
    card = card.model_copy(update={"multilabel": False})  # both sides get one class for each row
    return config, build_model(config, card), task_of(config, card)


def pose(case: Case) -> Problem:
    config, model, task = _open(case)
    rng, size = np.random.default_rng(0), case.batch_size
    signal = rng.standard_normal((size, *task.unit.shape), np.float32)
    meta = rng.standard_normal((size, 2), np.float32)
    label = signal / 2 if config.denoise else rng.integers(model.num_classes, size=size, dtype="i")

    init, knobs = jit_init(program_of(config, model, task)), knobs_of(config, model)
    members = [init(knobs._replace(seed=np.int32(i))).variables for i in range(case.members or 1)]
    plain = model.clone(conv="direct") if hasattr(model, "conv") else model

    def total(params: Any) -> jax.Array:
        return plain.apply({**members[0], "params": params}, signal, meta).sum()

    work = jax.make_jaxpr(total if case.members else jax.grad(total))(members[0]["params"])
    with jax.default_matmul_precision("highest"):
        outputs = jax.jit(model.apply)(members[0], signal[:1], meta[:1])
    return Problem(
        params=[jax.device_get(member["params"]) for member in members],
        statistics=jax.device_get({k: v for k, v in members[0].items() if k != "params"}),
        batch={"signal": signal, "meta": meta, "label": label},
        dropout=getattr(model, "dropout", 0.0),
        outputs=np.asarray(outputs),
        parameters=sum(leaf.size for leaf in jax.tree.leaves(members[0]["params"])),
        flops=flops(work.jaxpr) * len(members),
        platform=jax.default_backend(),
    )


def contender(case: Case, variant: Variant, problem: Problem) -> Callable[[], object]:
    config, model, task = _open(case, variant.precision)
    if case.own_jit:
        return _own_loop(model, problem)
    _heap.keep_freed_memory()
    _heap.start_steps_inline()
    _cpu.ask_for_devices(_cpu.devices_for(model, config.train))
    if variant.precision == "float32":  # accelerators would otherwise round the products
        jax.config.update("jax_default_matmul_precision", "highest")
    program, knobs, batch = program_of(config, model, task), knobs_of(config, model), problem.batch

    if case.members:
        stacked = stack([{**problem.statistics, "params": params} for params in problem.params])
        problem.params.clear()  # as an opened run holds its weights once
        settings = config.preprocess.model_copy(update={"normalize": "none"})
        forward = Forward(model, replace(task, unit=replace(task.unit, preprocess=settings)))
        records = list(zip(batch["signal"], batch["meta"], strict=True))
        return lambda: list(forward(stacked, records, len(records)))

    on = placement(jax.devices() if problem.platform == "cpu" else jax.devices()[:1])
    step, state = jit_step(program, on), put(first_state(program, knobs), on.replicated)
    problem.params.clear()  # which only PyTorch starts from

    def train() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(step(state, put(batch, on.by_batch), knobs))

    return train


def _own_loop(model: Any, problem: Problem) -> Callable[[], object]:
    """As in a user's script: public functions, and none of the commands' tuning of the process."""
    optimizer, key, shape = optax.sgd(0.001, 0.9), jax.random.key(0), problem.batch["signal"].shape
    state = jax.jit(lambda: init_state(model, optimizer, shape[1:], key))()
    step = jax.jit(make_step(model, optimizer), donate_argnums=0)
    problem.params.clear()

    def train() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(step(state, problem.batch, key))

    return train


def product(size: int, precision: str) -> Callable[[], object]:
    matrix = jax.numpy.ones((size, size), precision)
    square = jax.jit(lambda x: jax.numpy.matmul(x, x, precision="highest"))
    return lambda: square(matrix).block_until_ready()


def device_peak() -> int | None:
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
