"""The TPU compiler's estimates for each family's training step, and for its twin in plain Flax.

    python benchmarks/tpu.py [--target v5e-4] [--only ours] [--top 10] [CASE]... [key=value]...

Nothing is run. Both sides are in bfloat16 and use the trainer's step. It needs the `tpu` extra.
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from ecgjax.config._recipes import load_recipe
from ecgjax.planning._plan import Compiled, compile_step
from ecgjax.planning._targets import Target, open_target
from ecgjax.runs._run import abstract_variables, build_model
from ecgjax.runs._user_code import user_code
from ecgjax.tasks._task import task_of

CASES = {  # the recipe, and the records on each chip
    "DSEResNet": ("cpsc2018_dse_resnet", 16),
    "LeadCNN": ("ccdd_lcnn", 140),
    "SEResNet": ("hefei_seresnet50", 16),
    "ECGNet": ("hefei_ecgnet_v3", 16),
    "LeadGRU": ("hefei_gru_v3", 16),
    "SEResNetGRU": ("hefei_seresnet_gru_v3", 16),
    "CompactCNN": ("chapman_fast", 32),
    "ResNet1D": ("ptbxl_quick", 32),
    "Transformer": ("ptbxl_quick", 32),
    "DRSL": ("mitdb_drsl", 64),
    "BeatCNN": ("mitdb_beat_cnn", 125),
    "BeatContext": ("mitdb_interpatient", 64),
    "Segmenter": ("holter_finder", 16),
    "LSTMDenoiser": ("mitdb_lstm_denoiser", 32),
    "MLPDenoiser": ("mitdb_mlp_denoiser", 32),
    "Autoencoder": ("mitdb_autoencoder_denoiser", 32),
    "UNet": ("mitdb_denoiser", 16),
}


def estimate(case: str, target: Target, settings: list[str]) -> tuple[Compiled, int]:
    """And how many weights the model has."""
    (recipe, rows), same = CASES[case], ["train.start_at_prior=false"]
    config, card = load_recipe(recipe, [*same, *settings])
    task = task_of(config, card)
    spec = task.batch_spec(1)
    like = {key: np.zeros(spec[key].shape, spec[key].dtype) for key in ("signal", "meta", "label")}
    params = abstract_variables(build_model(config, card), task)["params"]
    step = compile_step(config, card, target, like, rows * len(target.devices))
    return step, sum(leaf.size for leaf in jax.tree.leaves(params))


def report(name: str, step: Compiled, top: int, seconds: float) -> None:
    account, origins = step.account, Counter()
    print(
        f"{name:22} {account.cycles / 1e6:8.3f} million cycles, {step.needed_bytes / 1e6:.0f} MB, "
        f"{account.collectives.total()} collectives; {account.without_estimate.total()} operations "
        f"without an estimate write {account.unestimated_bytes / 1e6:.0f} MB; compiled in "
        f"{seconds:.0f} s",
        flush=True,
    )
    for op in account.operations:  # one without an estimate is ranked as 500 bytes a cycle
        known = op.kind if op.cycles else f"{op.kind}, no estimate"
        origins[f"{op.origin[-90:]} ({known})"] += op.times * (op.cycles or op.output_bytes // 500)
    for origin, cycles in origins.most_common(top):
        print(f"  {cycles / 1e6:8.3f} {origin}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--target", default="v5e-4")
    parser.add_argument("--only", choices=("ours", "plain"))
    parser.add_argument("--top", type=int, default=0, help="list the N costliest operations")
    given = parser.parse_intermixed_args()
    target, changes = open_target(given.target), [word for word in given.words if "=" in word]
    for case in [word for word in given.words if "=" not in word] or CASES:
        twin, sizes = Path(__file__).with_name("plain_flax.py"), set()
        sides = {
            "ours": ["train.precision=bfloat16", *changes],
            "plain": [f"model.name={twin}:{case}"],
        }
        sides["ours"] += ["model.depths=[1,1,1,1]"] * ("SEResNet" in case)  # to compile sooner
        sides["ours"] += ["model.name=vit_tiny"] * (case == "Transformer")
        for side in [given.only] if given.only else sides:
            start = time.perf_counter()
            with user_code():
                step, size = estimate(case, target, sides[side])
            report(f"{case}, {side}", step, given.top, time.perf_counter() - start)
            sizes.add(size)
        if len(sizes) > 1:
            raise SystemExit(f"{case}: the two have {sizes} weights")
