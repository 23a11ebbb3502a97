"""`ecgjax plan --json`: the compiler's estimates for one device, and this host's throughput.

- `target`, `devices`, `hosts` and `batch_size` say what was compiled.
- `fits` is whether the step fits in memory, and `bytes_per_device` what it needs. If it does not,
  the plan ends with `largest_batch_size`, which is found to within 2 %, or is 0.
  A GPU has 80 GB, of which JAX takes three quarters, and cuDNN's scratch space is not counted.
- `data_on_device` is whether `records` training records stay on each device. Each is taken to last
  10 s, or one slice if that is longer. They then take `data_bytes` of `bytes_per_device`, and
  `steps_per_dispatch` steps run at a time.
- `flops_per_device` counts a loop's body once, and includes the padding of matmuls.
- `collectives` has how often each kind of collective, such as all-reduce, runs in a step.
- `estimated_cycles` is the sum over the operations that have an estimate, with a loop's body
  counted for each iteration. `estimated_step_s` is that at the chip's clock. Only TPUs have them.
- `operations_without_estimate` is how many others a step runs, and `kinds_without_estimate` their
  kinds. Collectives and asynchronous copies are among them. They write `bytes_without_estimate`,
  and take time that the estimate leaves out.
- `needed_examples_per_s` is what each host must deliver at the estimated speed. This host delivers
  `host_examples_per_s`, measured on stand-in records with `input_processes` worker processes.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxlib import xla_client

from ecgjax._errors import EcgjaxError
from ecgjax._progress import say
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._pipeline import FINISHED, Feed
from ecgjax.planning._account import Account, read_account
from ecgjax.planning._input import examples_per_s, stand_in_pipeline
from ecgjax.planning._targets import Target
from ecgjax.runs._run import build_model
from ecgjax.runtime._accelerators import input_processes
from ecgjax.runtime._mesh import placement
from ecgjax.tasks._task import task_of
from ecgjax.training._devices import MAX_FILL, Spec, bytes_of, feeds, layout_of, needed_bytes
from ecgjax.training._program import knobs_of, program_of
from ecgjax.training._setup import check_batch_size, check_model

_UNITS = {"B": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
_SIZE = re.compile(r"(\d+(?:\.\d+)?)([BKMGT])\b")
_SEARCH_TOLERANCE = 0.02


class Compiled(NamedTuple):
    needed_bytes: int | None
    limit_bytes: int | None
    fits: bool
    flops: float | None = None
    account: Account = Account([])


def compile_step(
    config: Config,
    card: Card,
    target: Target,
    like: Batch,
    size: int,
    feed: Feed = FINISHED,
    tables: Spec | None = None,
) -> Compiled:
    """Compile one training step for `target`, with batches of `size` rows shaped like `like`."""
    model = build_model(config, card)
    program, knobs = program_of(config, model, task_of(config, card)), knobs_of(config, model)
    layout = layout_of(program, config, placement(target.devices), feed._replace(steps=1))
    lowered = layout.lower(like, size, knobs, tables or {})
    try:
        compiled = lowered.compile(target.options)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        sizes = [round(float(n) * _UNITS[unit]) for n, unit in _SIZE.findall(str(error))[:2]]
        return Compiled(max(sizes, default=None), min(sizes, default=None), False)
    needed, limit = needed_bytes(compiled), target.memory_bytes
    flops = (compiled.cost_analysis() or _lowered_cost(lowered)).get("flops")
    fits = not limit or needed <= limit
    return Compiled(needed, limit, fits, flops, read_account(compiled.as_text() or ""))


def _lowered_cost(lowered: jax.stages.Lowered) -> dict[str, float]:
    """The unoptimised HLO's cost analysis, since a GPU that is only described gives none."""
    module = lowered.compiler_ir("hlo").as_hlo_module()  # type: ignore[union-attr]
    return xla_client._xla.hlo_module_cost_analysis(jax.devices()[0].client, module)


def make_plan(config: Config, card: Card, target: Target, records: int = 20_000) -> dict[str, Any]:
    size, platform = config.train.batch_size, target.devices[0].platform
    check_batch_size(config, len(target.devices))
    check_model(config, card)
    card = card if card.classes else card.with_classes("ab")
    processes = input_processes(config.train.processes, 1, platform)
    with stand_in_pipeline(config, card, target.hosts) as pipeline_for:
        packed = pipeline_for(FINISHED).packed
        tables = packed.table_spec(records) if packed else {}
        say(f"compiling for {target.name}")
        for feed in feeds(config, tables, platform, len(target.devices)):
            like = pipeline_for(feed).sent(feed)[0]
            step = compile_step(config, card, target, like, size, feed, tables)
            if step.fits and (step.needed_bytes or 0) <= MAX_FILL * (step.limit_bytes or math.inf):
                break
        is_resident = feed.form == "indices"
        processes = 0 if is_resident else processes
        throughput = examples_per_s(pipeline_for(feed), feed, processes)
    cycles, unestimated = step.account.cycles, step.account.without_estimate
    seconds = cycles / target.clock_hz if cycles and target.clock_hz else None
    plan = {
        "target": target.name,
        "devices": len(target.devices),
        "hosts": target.hosts,
        "batch_size": size,
        "fits": step.fits,
        "bytes_per_device": step.needed_bytes,
        "data_on_device": is_resident,
        "records": records,
        "data_bytes": bytes_of(tables) * is_resident,
        "steps_per_dispatch": feed.steps,
        "flops_per_device": step.flops,
        "collectives": dict(step.account.collectives),
        "estimated_cycles": cycles,
        "estimated_step_s": seconds,
        "operations_without_estimate": unestimated.total() if step.account.operations else None,
        "kinds_without_estimate": dict(unestimated.most_common()),
        "bytes_without_estimate": step.account.unestimated_bytes,
        "needed_examples_per_s": size / target.hosts / seconds if seconds else None,
        "host_examples_per_s": throughput,
        "input_processes": processes,
    }
    if step.fits:
        return plan
    unit = (
        len(target.devices)
        * config.train.accumulate
        * getattr(build_model(config, card), "members", 1)
    )

    def attempt(units: int) -> Compiled:
        say(f"trying a batch of {units * unit}")
        return compile_step(config, card, target, like, units * unit, feed, tables)

    return plan | {"largest_batch_size": unit * largest(attempt, -(-size // unit), step)}


def largest(attempt: Callable[[int], Compiled], too_many: int, refused: Compiled) -> int:
    """The largest size that fits, in few compilations. Memory grows about in proportion, which
    gives a guess. Doubling steps then cross the limit, and bisection does the rest."""
    low, high, limit, last, stride = 0, too_many, refused.limit_bytes, refused, _SEARCH_TOLERANCE
    at = too_many
    while high - low > max(1, low * _SEARCH_TOLERANCE):
        limit = limit or last.limit_bytes
        guess = at * limit / last.needed_bytes if limit and last.needed_bytes else at / 4
        guess = max(guess, at * (1 + stride)) if last.fits else min(guess, at * (1 - stride))
        at = int(guess) + last.fits if low < int(guess) + last.fits < high else (low + high) // 2
        last, stride = attempt(at), min(2 * stride, 0.5) if low or at < too_many * 0.9 else stride
        low, high = (at, high) if last.fits else (low, at)
    return low


def refusal(plan: dict[str, Any]) -> EcgjaxError:
    size = plan["largest_batch_size"]
    remedy = f"the largest that fits is {size}" if size else "none does, so choose a smaller model"
    return EcgjaxError(
        f"train.batch_size = {plan['batch_size']} does not fit {plan['target']}; {remedy}, or try "
        "train.precision, train.remat and train.accumulate"
    )
