"""ecgjax plan."""

import json
from typing import Annotated, Any

import typer

from ecgjax.cli import _options as options


def plan(
    recipe: options.Recipe,
    target: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="local, or v4, v5e, v5p, v6e, a100 or h100 with a size: v5e-8"
        ),
    ] = "local",
    records: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many training records, of 10 s each.")
    ] = 20_000,
    settings: options.Settings = None,
    as_json: options.AsJson = False,
) -> None:
    """Estimate a training step's memory and time on a target, without its devices or any data."""
    config, card = options.resolve_recipe(recipe, options.Overrides(settings))

    from ecgjax.planning._plan import make_plan, refusal
    from ecgjax.planning._targets import open_target
    from ecgjax.runtime._heap import keep_freed_memory

    keep_freed_memory()  # as in training, since the input pipeline is timed
    estimate = make_plan(config, card, open_target(target), records)
    if as_json:
        print(json.dumps(estimate, indent=1))
    if not estimate["fits"]:
        raise refusal(estimate)
    if not as_json:
        print("\n".join(_lines(estimate)))


def _lines(plan: dict[str, Any]) -> list[str]:
    def counted(counts: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {kind}" for kind, count in counts.items()) or "none"

    rows = {
        "memory": f"{plan['bytes_per_device'] / 2**20:,.0f} MiB, which fits",
        "data": f"{plan['data_bytes'] / 2**20:,.0f} MiB of that, for {plan['records']:,} records"
        if plan["data_on_device"]
        else "streamed from the host",
        "arithmetic": f"{(plan['flops_per_device'] or 0) / 1e9:,.3f} GFLOP, with each loop once",
        "collectives": counted(plan["collectives"]),
        "step": "no estimate, as only a TPU's compiler gives one",
    }
    supply = f"This host makes {plan['host_examples_per_s']:,.0f} examples a second, as measured."
    if needed := plan["needed_examples_per_s"]:
        cycles, seconds = plan["estimated_cycles"], plan["estimated_step_s"]
        rows["step"] = (
            f"{1000 * seconds:,.2f} ms ({cycles / 1e6:,.2f} million cycles), and more for"
        )
        rows["no estimate"] = counted(plan["kinds_without_estimate"])
        supply += f" At that speed, each host must make {needed:,.0f}."
        if needed > plan["host_examples_per_s"]:
            supply += "\nWith this host, the devices would wait for input."
    return [
        f"A batch of {plan['batch_size']} on {plan['target']}, with {plan['devices']} device(s) on "
        f"{plan['hosts']} host(s). The compiler's estimates for each device:",
        *(f"  {title:12} {text}" for title, text in rows.items()),
        supply,
    ]
