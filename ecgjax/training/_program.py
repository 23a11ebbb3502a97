"""A recipe's training step, compiled over a device mesh.

The hyperparameters that sweeps commonly vary (`Knobs`) are arguments of the compiled step. So
recipes that differ only in those, or in their seed, schedule or split, share one compilation.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding

from ecgjax.config._data_keys import Augment, Preprocess
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import is_user_code
from ecgjax.data.pipeline import _packed
from ecgjax.models._registry import without_dropout
from ecgjax.models._variables import HEAD, META, Network, init_variables
from ecgjax.nn._mode import Mode, row_keys
from ecgjax.nn._platform import tracing_for
from ecgjax.runs._user_code import resolve
from ecgjax.runtime._cpu import compiler_options, unoptimised
from ecgjax.runtime._heap import Reusing
from ecgjax.runtime._mesh import AXIS, Placement, on_each
from ecgjax.tasks._objective import Batch, Objective
from ecgjax.tasks._task import Task
from ecgjax.training._device_augment import Augmentation, augmented, finish
from ecgjax.training._layer_rates import layer_factors, with_trunk_rate
from ecgjax.training._optimizer import make_optimizer
from ecgjax.training._step import State, state_of, take_step

_MAX_LEAVES_TO_CACHE_INIT = 100


class Knobs(NamedTuple):
    seed: Any
    learning_rate: Any
    momentum: Any
    weight_decay: Any
    dropout: Any
    ema_decay: Any
    trunk_rate: Any


def knobs_of(config: Config, model: Network) -> Knobs:
    optimizer = config.optimizer
    numbers = (
        optimizer.learning_rate,
        optimizer.momentum,
        optimizer.weight_decay,
        getattr(model, "dropout", 0),
        config.train.ema_decay,
        config.train.trunk_rate,
    )
    return Knobs(np.int32(config.seed), *map(np.float32, numbers))


@dataclass(frozen=True)
class Program:
    """The static settings of a training step. Equal programs share compiled functions."""

    model: Network
    objective: Objective
    shape: tuple[int, ...]
    optimizer: Any  # a built-in optimiser's name, or a custom optimiser
    clip_norm: float
    mode: Mode
    accumulate: int
    averaged: bool
    new_layers: tuple[str, ...]  # that keep the whole learning rate; none if the trunk does too
    layer_factors: tuple[float, ...]  # of each weight's learning rate, if they differ
    is_custom: bool  # whether the model or loss is user-defined, and so has no collectives
    matmul_precision: str
    augmentation: Augmentation | None  # a user's
    finishing: tuple[Augment, Preprocess] | None = None  # for batches that the host leaves raw

    def init(self, knobs: Knobs) -> State:
        key, _ = jax.random.split(jax.random.key(knobs.seed))
        variables = init_variables(self.model, key, self.shape, len(self.objective.shown))
        state = state_of(variables, self.make_optimizer(knobs))
        return state._replace(average=state.variables if self.averaged else None)

    def step(self, state: State, batch: Batch, knobs: Knobs) -> tuple[State, jax.Array]:
        _, key = jax.random.split(jax.random.key(knobs.seed))
        optimizer, mode = self.make_optimizer(knobs), self.mode.replace(dropout=knobs.dropout)
        mode = mode if mode.train else mode.replace(dropout=None)
        if self.finishing and _packed.COUNTS in batch:
            batch = jax.lax.optimization_barrier(batch)  # so it rounds alike, gathered or streamed
            batch = jax.lax.optimization_barrier(_packed.finish(batch, *self.finishing))
        elif self.finishing:
            batch = finish(batch, *self.finishing)
        if self.augmentation:
            of_step = jax.random.fold_in(jax.random.split(key)[1], state.step)
            for name in sorted(batch.keys() & {"signal", "other"}, reverse=True):
                keys = row_keys(of_step, len(batch[name]), mode)
                batch = batch | {name: augmented(self.augmentation, batch[name], keys)}
                of_step = jax.random.split(of_step)[0]
        settings = self.accumulate, knobs.ema_decay
        return take_step(self.model, self.objective, optimizer, mode, state, batch, key, *settings)

    def steps(
        self, state: State, chosen: Batch, knobs: Knobs, span: jax.Array, tables: Batch
    ) -> tuple[State, jax.Array]:
        """Several steps on data that stay on the device. See `Dispatch`."""

        def step(index: Any, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            rows, of_step = jax.tree.map(lambda x: x[index], (chosen, knobs))
            batch = _packed.gather(tables, rows, self.shape[0])
            state, loss = self.step(carry[0], batch, of_step)
            return state, carry[1].at[index].set(loss)

        start = state, jnp.zeros(len(knobs.seed))
        return (
            jax.lax.fori_loop(span[0], span[1], step, start)
            if len(start[1]) > 1
            else step(0, start)
        )

    def make_optimizer(self, knobs: Knobs) -> optax.GradientTransformation:
        optimizer = make_optimizer(
            self.optimizer, knobs.learning_rate, knobs.momentum, knobs.weight_decay, self.clip_norm
        )
        if not self.new_layers:
            return optimizer
        return with_trunk_rate(
            optimizer,
            knobs.trunk_rate if self.mode.train else None,
            self.new_layers,
            self.layer_factors,
        )


def program_of(config: Config, model: Network, task: Task, over_known: bool = True) -> Program:
    train, name = config.train, config.optimizer.name
    function = resolve(train.loss) if train.loss and is_user_code(train.loss) else None
    shaping = {"smoothing": train.label_smoothing, "focal_gamma": train.focal_gamma}
    heads = tuple(replace(head, **shaping) for head in task.heads)  # type: ignore[arg-type]
    new_layers = (HEAD, META)[: 1 + bool(task.unit.encodings)] if train.slows_trunk else ()
    decay = train.layer_decay
    return Program(
        model=without_dropout(model),
        objective=replace(task.objective, heads=heads, function=function, over_known=over_known),
        shape=task.unit.shape,
        optimizer=resolve(name) if is_user_code(name) else name,
        clip_norm=config.optimizer.clip_norm,
        mode=Mode(train=train.trunk_rate > 0, dtype=train.precision, remat=train.remat),
        accumulate=train.accumulate,
        averaged=bool(train.ema_decay),
        new_layers=new_layers,
        layer_factors=layer_factors(model, task, decay, new_layers) if decay < 1 else (),
        is_custom=is_user_code(config.model.name) or is_user_code(train.loss),
        matmul_precision=train.matmul_precision,
        finishing=(config.augment, config.preprocess) if config.augment.on_device else None,
        augmentation=resolve(config.augment.function) if config.augment.function else None,
    )


@functools.lru_cache(maxsize=8)
def jit_init(program: Program) -> Any:
    # It runs once, so optimising it would cost seconds and save nothing.
    return jax.jit(program.init, compiler_options=unoptimised(jax.default_backend()))


def first_state(program: Program, knobs: Knobs) -> State:
    """The initial state, on the host. A deep model's compiled init, tens of MB, is freed."""
    init = jit_init(program)
    state = jax.device_get(init(knobs))
    if len(jax.tree.leaves(state.variables)) > _MAX_LEAVES_TO_CACHE_INIT:
        init.clear_cache()
    return state


def input_shardings(on: Placement, resident: bool, side_by_side: bool) -> tuple[Any, ...]:
    """Those of the arguments of `Program.step`, or if the data are `resident`, of `steps`."""
    whole, rows = on
    if side_by_side:
        return (rows,) * (5 if resident else 3)
    by_step = NamedSharding(rows.mesh, jax.P(None, AXIS))
    return (whole, by_step, whole, whole, whole) if resident else (whole, rows, whole)


@functools.lru_cache(maxsize=8)
def jit_step(
    program: Program, on: Placement, resident: bool = False, side_by_side: bool = False
) -> Reusing:
    """The jitted training step, which donates its input state.

    Each device runs the step on its shard, as under `pmap`. XLA's partitioner would all-reduce the
    gradients in several pieces, and CPU hosts hang if they disagree on the order of those.
    A custom model or loss has no collectives, so there the partitioner inserts them.
    Runs `side_by_side` have no collectives at all: a device's shard is a run.
    """
    mesh, shardings = on.by_batch.mesh, input_shardings(on, resident, side_by_side)
    is_sharded = mesh.size > 1 and not program.is_custom and not side_by_side
    if is_sharded:
        program = replace(program, mode=program.mode.replace(axis_name=AXIS))
    step: Any = program.steps if resident else program.step
    if is_sharded or side_by_side:
        specs = tuple(sharding.spec for sharding in shardings)
        step = on_each(_of_one_run(step) if side_by_side else step, mesh, specs, specs[0])
    jitted = jax.jit(
        tracing_for(on.platform, program.matmul_precision)(step),
        in_shardings=shardings,
        out_shardings=shardings[0],
        donate_argnums=0,
        compiler_options=compiler_options(
            on.platform, getattr(program.model, "SMALL_LOOPS", False)
        ),
    )
    return Reusing(jitted, on.platform)


def _of_one_run(step: Callable[..., Any]) -> Callable[..., Any]:
    """`step` for arrays with a leading axis of one run."""

    def side_by_side(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: x[None], step(*jax.tree.map(lambda x: x[0], arguments)))

    return side_by_side
