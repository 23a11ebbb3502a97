"""`ecgjax plan`. The TPU's library runs only where there is no network to reach."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, TINY

from ecgjax.planning import _input
from ecgjax.planning._account import read_account
from ecgjax.planning._plan import Compiled, largest
from ecgjax.planning._selftest import FAMILIES

ISOLATED = ["unshare", "--user", "--map-root-user", "--net"]
EACH_FAMILY = """
import json, sys
from ecgjax.config._recipes import load_recipe
from ecgjax.planning import _input, _plan, _targets
from ecgjax.runs._run import build_model

_input._TIMED_S, target = 0.01, _targets.open_target("v5e-4")
for recipe, settings in json.loads(sys.argv[1]):
    settings += ["train.batch_size=8", "train.precision=bfloat16", "train.processes=0"]
    settings += ["optimizer.name=sgd"]
    config, card = load_recipe(recipe, settings)
    plan = _plan.make_plan(config, card, target)
    print(json.dumps([type(build_model(config, card)).__name__, plan]))
"""


needs_libtpu = pytest.mark.skipif(
    not Path(os.environ.get("ECGJAX_TEST_COMPILERS", ""), "libtpu").is_dir(),
    reason="needs libtpu in ECGJAX_TEST_COMPILERS",
)


@pytest.fixture
def offline():
    folder = os.environ.get("ECGJAX_TEST_COMPILERS")
    if not folder or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace, and the compilers in ECGJAX_TEST_COMPILERS")
    env = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": os.pathsep.join([str(ROOT), folder])}

    def python(*arguments):
        command = [*ISOLATED, sys.executable, *arguments]
        return subprocess.run(command, env=env, capture_output=True, text=True)

    return python


@needs_libtpu
def test_every_family_compiles_for_a_tpu(offline):
    done = offline("-c", EACH_FAMILY, json.dumps(list(FAMILIES.values())))
    assert not done.returncode, done.stderr
    plans = dict(map(json.loads, done.stdout.splitlines()))
    assert set(plans) == set(FAMILIES)
    for plan in plans.values():
        assert plan["fits"]
        assert plan["estimated_cycles"] > 0
        assert set(plan["collectives"]) == {"all-reduce"}
        assert plan["kinds_without_estimate"]["all-reduce"] == plan["collectives"]["all-reduce"]
        assert "loop of unknown length" not in plan["kinds_without_estimate"]
    steps = 2 * 300  # forwards and backwards, and each has an operation or more
    assert plans["LSTMDenoiser"]["estimated_cycles"] > steps * 1000


@needs_libtpu
def test_a_batch_too_large_for_a_tpu_is_refused_with_the_largest_that_fits(offline):
    command = ["-m", "ecgjax", "plan", "mitdb_mlp_denoiser", "--target=v5e-1", "--json"]
    command += ["--set=model.widths=[8]", "--set=train.processes=0"]
    done = offline(*command, f"--set=train.batch_size={2**23}")
    plan = json.loads(done.stdout)
    assert (done.returncode, plan["fits"]) == (2, False)
    assert done.stderr.endswith(
        f"the largest that fits is {plan['largest_batch_size']}, or try train.precision, "
        "train.remat and train.accumulate\n"
    )
    # The noisy and the clean signal, of 300 numbers each, alone must fit into 16 GiB.
    assert 2**34 / 2400 / 3 < plan["largest_batch_size"] < 2**34 / 2400


def test_a_step_compiles_for_described_gpus(offline):
    done = offline(
        "-m", "ecgjax", "plan", *TINY, "--set=train.processes=0", "--target=h100-2", "--json"
    )
    assert not done.returncode, done.stderr
    plan = json.loads(done.stdout)
    assert (plan["fits"], plan["estimated_cycles"]) == (True, None)
    assert plan["collectives"] == {"all-reduce": 2 * 5 + 1}
    assert plan["data_on_device"]
    assert plan["data_bytes"] == pytest.approx(20_000 * 1000 * 12 * 2, rel=0.01)
    assert plan["bytes_per_device"] > plan["data_bytes"]


@pytest.mark.slow
def test_a_plan_for_this_machine_needs_no_data_and_leaves_none(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(_input, "_TIMED_S", 0.01)
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path))
    plan = json.loads(cli("plan", *TINY, "--json").out)
    assert (plan["fits"], plan["devices"], plan["estimated_cycles"]) == (True, 2, None)
    assert plan["collectives"] == {"all-reduce": 2 * 5 + 1}  # for five batch norms and the gradient
    assert not list(tmp_path.iterdir())
    assert (plan["data_on_device"], plan["data_bytes"]) == (False, 0)
    flags = "--set=train.data_on_device=true", "--records=9000"
    kept = json.loads(cli("plan", *TINY, "--json", *flags).out)
    assert kept["data_bytes"] == pytest.approx(9000 * 1000 * 12 * 2, rel=0.01)
    assert kept["bytes_per_device"] - plan["bytes_per_device"] == pytest.approx(
        kept["data_bytes"], rel=0.02
    )
    assert kept["collectives"] == plan["collectives"]
    assert "the sizes of v5e are 1, 4, 8" in cli.fails("plan", "demo", "--target=v5e-5")
    assert "such as v5e-8" in cli.fails("plan", "demo", "--target=v9")
    assert "set it to 4" in cli.fails("plan", "demo", "--set=train.batch_size=3")


@pytest.mark.parametrize("fixed", [0, 9_000, 20_000])
@pytest.mark.parametrize("too_many", [2_000, 10**7])
@pytest.mark.parametrize("told", [True, False])
def test_the_search_ends_at_the_limit_in_few_compilations(fixed, too_many, told):
    tried = []

    def attempt(count):
        tried.append(count)
        needed = fixed + 7 * count
        return Compiled(*((needed, 10_000) if told else (None, None)), needed <= 10_000)

    most = max((10_000 - fixed) // 7, 0)
    assert 0.98 * most <= largest(attempt, too_many, attempt(too_many)) <= most
    assert len(tried) <= (14 if told else 22), tried


def test_loops_count_each_turn_and_a_missing_estimate_is_never_zero():
    account = read_account(
        """
%body (p: f32[4]) -> f32[4] {
  %a = f32[4]{0} fusion(%p), calls=%inner, backend_config={"estimated_cycles":"10"}
  ROOT %b = f32[4]{0} all-reduce(%a), to_apply=%inner
}
%until (p: f32[4]) -> pred[] {
  %n = s32[]{:T(128)} constant(7)
  ROOT %c = pred[] compare(%i, %n), direction=LT
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  %w = (s32[], f32[4]{0}) while(%p), condition=%until, body=%body
  %d = bf16[8]{0} fusion(%w), backend_config={"estimated_cycles":"9223372036854775807"}
  ROOT %e = f32[4]{0} copy(%d), backend_config={"estimated_cycles":"5"}
}
"""
    )
    assert (account.cycles, account.collectives) == (75, {"all-reduce": 7})
    assert account.without_estimate == {"all-reduce": 7, "fusion": 1}
    assert account.unestimated_bytes == 7 * 16 + 16
