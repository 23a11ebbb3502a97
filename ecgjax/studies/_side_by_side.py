"""Which of a study's trials train at the same time, one on each device."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax

from ecgjax.config._schema import Config
from ecgjax.config._validation import dotted
from ecgjax.training._program import program_of
from ecgjax.training._setup import Plan

T = TypeVar("T")

# Keys, or their starts, that may leave the compiled step and the shapes of its batches as they are.
_MAY_DIFFER = (
    *("seed", "split.", "optimizer.", "model.dropout"),
    *(f"train.{key}" for key in ("epochs", "steps", "eval_every", "checkpoint_every", "patience")),
    *(f"train.{key}" for key in ("monitor", "balance", "ema_decay", "trunk_rate", "init_from")),
)


def is_allowed(config: Config) -> bool:
    """Several hosts train one trial at a time, or are the separate jobs of an array."""
    is_possible = jax.process_count() == 1 and jax.device_count() > 1
    return is_possible and config.train.side_by_side is not False


def groups(items: Sequence[T], config_of: Callable[[T], Config]) -> Iterator[list[T]]:
    """Those that may share a step by their recipes, at most one for each device."""

    def key(item: T) -> str:
        keys = dotted(config_of(item).model_dump(mode="json"))
        shared = {k: x for k, x in keys.items() if not k.startswith(_MAY_DIFFER)}
        return repr((shared, keys["optimizer.name"], keys["optimizer.clip_norm"]))

    for alike in _grouped(items, key):
        size = jax.device_count()
        yield from (alike[at : at + size] for at in range(0, len(alike), size))


def sharing_a_step(plans: Sequence[Plan]) -> list[list[Plan]]:
    """Split a group by what its data compile into the step, such as a target's scale."""

    def key(plan: Plan) -> Hashable:
        run, over_known = plan.run, plan.setup.over_known
        return program_of(run.config, run.model, run.task, over_known), run.manifest.draws

    return _grouped(plans, key) if plans[1:] else [list(plans)]


def pays(config: Config, trials: int) -> bool:
    """Whether trials that share a step should go side by side, or each on all devices in turn."""
    devices = jax.device_count()
    divides = config.train.batch_size % (config.train.accumulate * devices) == 0
    return bool(config.train.side_by_side or 2 * trials > devices or not divides)


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    by_key: dict[Hashable, list[T]] = {}
    for item in items:
        by_key.setdefault(key(item), []).append(item)
    return list(by_key.values())
