import itertools
import json
import random
import re
import shutil
import signal

import jax
import numpy as np
import pytest
from helpers import (
    CPSC,
    TINY,
    ended,
    exact_result,
    probabilities,
    read_csv,
    read_json,
    sets,
    snapshot,
    stored_arrays,
    two_hosts,
)

import ecgjax
from ecgjax.cli._main import run
from ecgjax.config._recipes import load_recipe
from ecgjax.runs._log import read_log
from ecgjax.studies._design import design_rows, make_trials, pairwise
from ecgjax.training._writer import Writer

FACTORS = {
    "optimizer.learning_rate": [0.003, 0.02],
    "optimizer.momentum": [0.5, 0.9],
    "model.dropout": [0.0, 0.4],
}
# In turn, a trial has every bit of a single run. training/test_feeds.py has them side by side.
SHORT = [
    *TINY,
    *sets("split.folds=2", "train.steps=6", "train.eval_every=3", "train.side_by_side=false"),
]
SWEEP = [*SHORT, *sets(*(f"sweep.factors.{key}={levels}" for key, levels in FACTORS.items()))]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, simulated):
    out = tmp_path_factory.mktemp("sweep")
    assert run(["sweep", *SWEEP, f"--data={simulated}", f"--out={out}"]) == 0
    return out


def members_of(sweep):
    return [
        sweep / row["run"] for row in read_csv(sweep / "results.csv") if row["status"] == "kept"
    ]


@pytest.mark.parametrize("seed", range(12))
def test_a_pairwise_design_has_every_pair(seed):
    rng = random.Random(seed)
    factors = {f"f{n}": rng.sample(range(50), rng.randint(1, 4)) for n in range(1 + seed % 6)}
    rows = pairwise(factors)
    for keys in itertools.combinations(factors, min(2, len(factors))):
        wanted = set(itertools.product(*(factors[key] for key in keys)))
        assert {tuple(row[key] for key in keys) for row in rows} == wanted
    assert len(rows) <= 21


def test_cpsc2018_sweep_is_table_3_2():
    config, card = load_recipe("cpsc2018_sweep")
    trials = make_trials(config, card, design_rows(config.sweep))
    table = [
        (0.1, 0.8, 0.5), (0.15, 0.3, 0.9), (0.05, 0.5, 0.5), (0.15, 0.8, 0.7), (0.05, 0.3, 0.7),
        (0.1, 0.5, 0.9), (0.15, 0.3, 0.5), (0.05, 0.8, 0.9), (0.1, 0.3, 0.7), (0.15, 0.5, 0.7),
    ]  # fmt: skip
    assert [
        (c.optimizer.learning_rate, c.model.dropout, c.optimizer.momentum, c.split.fold)
        for c in (trial.config for trial in trials)
    ] == [(*row, fold) for row in table for fold in range(5)]


def test_quoted_keys_and_settings_merge(cli, tmp_path):
    recipe = tmp_path / "mine.toml"
    recipe.write_text(
        'extends = "demo"\n[sweep.factors]\n"model.widths" = [[4], [4, 8]]\n"train.steps" = [1]\n'
    )
    lines = cli("sweep", recipe, "--list", "--set=sweep.factors.train.steps=[7]").out.splitlines()
    assert [re.split(r"\s\s+", line.strip()) for line in lines[-2:]] == [
        ["0", "1", "0", "[4]", "7"],
        ["1", "2", "0", "[4, 8]", "7"],
    ]


def test_one_kind_of_design_replaces_the_other():
    for recipe, setting in (
        ("chapman_sweep", "rows=[{seed=3}]"),
        ("cpsc2018_sweep", "factors.seed=[3]"),
    ):
        assert design_rows(load_recipe(recipe, [f"sweep.{setting}"])[0].sweep) == [{"seed": 3}]


@pytest.mark.slow
def test_results_and_ranges_follow_from_the_trials_logs(sweep):
    results, losses = read_csv(sweep / "results.csv"), []
    assert [(row["row"], row["fold"]) for row in results] == list(itertools.product("1234", "01"))
    for row in results:
        log = read_log(sweep / row["run"])
        losses.append(min(line["validation_loss"] for line in log if "validation_loss" in line))
        assert log[0]["learning_rate"] == float(row["optimizer.learning_rate"])
    assert [float(row["validation_loss"]) for row in results] == losses
    best = 2 * np.arange(4) + np.reshape(losses, (4, 2)).argmin(axis=1)
    assert members_of(sweep) == [sweep / results[index]["run"] for index in best]

    ranges = read_csv(sweep / "ranges.csv")
    for key, levels in FACTORS.items():
        column = np.array([float(row[key]) for row in results])
        means = [np.mean(losses, where=column == level) for level in levels]
        ours = [row for row in ranges if row["factor"] == key]
        assert [float(row["validation_loss"]) for row in ours] == pytest.approx(means)
        assert float(ours[0]["loss_range"]) == pytest.approx(np.ptp(means))
    assert "These are validation figures" in (sweep / "report.html").read_text()


def test_folds_share_the_test_split_and_cover_the_rest(sweep):
    first, second = (read_json(sweep / f"trials/row01-fold{n}/split.json") for n in range(2))
    assert first["test"] == second["test"]
    assert (first["train"], first["validation"]) == (second["validation"], second["train"])


@pytest.mark.slow
def test_a_trial_is_what_train_gives(cli, sweep, simulated, tmp_path):
    row = read_csv(sweep / "results.csv")[-1]
    settings = sets(*(f"{key}={row[key]}" for key in FACTORS), "split.fold=1")
    command = "train", *SWEEP, *settings, "--data", simulated, "--out", tmp_path
    assert "the sweep varies it; change [sweep], or add --set sweep={}" in cli.fails(*command)
    assert "sweep" not in cli(*command, "--set=sweep={}").err
    assert exact_result(tmp_path) == exact_result(sweep / row["run"])


@pytest.mark.slow
def test_train_runs_a_recipes_sweep_and_either_command_resumes_it(cli, sweep, simulated, tmp_path):
    out = shutil.copytree(sweep, tmp_path / "out", ignore=shutil.ignore_patterns("row04-fold1"))
    (out / "results.csv").unlink()
    result = cli("train", *SWEEP, "--data", simulated, "--out", out)
    assert "defines a sweep" in result.err
    assert re.findall(r"trial \d", result.err) == ["trial 7"]
    assert (out / "results.csv").read_text() == (sweep / "results.csv").read_text()
    assert result.out == cli("sweep", *SWEEP, "--out", out).out
    assert "has no run.json" in cli.fails("train", *SWEEP, "--set=sweep={}", "--out", out)


@pytest.mark.slow
def test_trains_flags_reach_every_trial(cli, simulated, tmp_path):
    table, out = tmp_path / "truth.csv", tmp_path / "out"
    names = sorted(path.stem for path in simulated.glob("*.hea"))
    table.write_text("record,mine\n" + "".join(f"{n},{CPSC[int(n[-2]) % 2]}\n" for n in names))
    flags = "--reference", table, "--label-column=mine", "--fs=500", "--num-processes=1"
    cli("train", *SHORT, "--set=sweep.rows=[{seed=1}]", *flags, "--data", simulated, "--out", out)
    trials = sorted(out.glob("trials/*"))
    assert [trial.name for trial in trials] == ["row01-fold0", "row01-fold1"]
    for trial in trials:
        data = read_json(trial / "run.json")["config"]["data"]
        assert (data["reference"], data["label_columns"], data["fs"]) == (str(table), ["mine"], 500)
        assert {member["classes"][0] for member in read_json(trial / "split.json")["train"]} == {
            *CPSC[:2]
        }


@pytest.mark.slow
def test_a_single_run_begun_from_a_sweeps_recipe_resumes_as_that_run(
    cli, sweep, simulated, tmp_path
):
    """As earlier releases left it: they ignored the [sweep], and stored nothing of it."""
    row = read_csv(sweep / "results.csv")[0]
    settings = sets(*(f"{key}={row[key]}" for key in FACTORS))
    command = "train", *SWEEP, *settings, "--data", simulated, "--out", tmp_path
    with pytest.MonkeyPatch.context() as patch:
        save = Writer.save
        patch.setattr(Writer, "save", lambda *a: (save(*a), signal.raise_signal(signal.SIGTERM)))
        cli(*command, "--set=sweep={}", code=143)
    printed = cli(*command).err
    assert "--out holds a single run" in printed
    assert "resuming at step 3" in printed
    assert exact_result(tmp_path) == exact_result(sweep / row["run"])


@pytest.mark.slow
def test_train_names_the_command_for_an_ablation_or_a_lead_study(cli, simulated, tmp_path):
    """Both score the test split, which `train` must leave alone."""
    studies = sets("ablation.arms.other.seed=1", 'lead_study.cases=[["V1"]]')
    printed = cli("train", *SHORT, *studies, "--data", simulated, "--out", tmp_path).err
    assert "[ablation]; `ecgjax ablate` runs that" in printed
    assert "[lead_study]; `ecgjax leads` runs that" in printed
    assert (tmp_path / "run.json").exists()


@pytest.mark.slow
def test_learning_rate_momentum_and_dropout_take_effect_without_compiling(cli, simulated, tmp_path):
    rows = ["seed=0", "optimizer.learning_rate=0.1", "optimizer.momentum=0.1", "model.dropout=0"]
    settings = sets(f"sweep.rows=[{', '.join(f'{{{row}}}' for row in rows)}]", "model.widths=[3]")
    compiled = []

    def listen(event, seconds, fun_name="", **_):
        compiled.extend([fun_name] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        cli("sweep", *SHORT, *settings, "--data", simulated, "--out", tmp_path)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert [compiled.count(f"jit({name})") for name in ("init", "step")] == [1, 1]
    heads = (stored_arrays(t)["variables.params.head.bias"] for t in tmp_path.glob("trials/*"))
    assert len({head.tobytes() for head in heads}) == 8


@pytest.mark.slow
def test_evaluate_predict_and_load_take_a_sweep_as_one_run(cli, sweep, unseen, tmp_path):
    moved = shutil.copytree(sweep, tmp_path / "moved")
    members = members_of(moved)
    for trial in set(moved.glob("trials/*")) - set(members):
        shutil.rmtree(trial)
    files = sorted(unseen.glob("*.hea"))
    records = list(map(ecgjax.read_record, files))
    each = np.array([ecgjax.load(member).predict(records) for member in members])

    cli("evaluate", moved, "--data", unseen, "--out", tmp_path / "out")
    np.testing.assert_allclose(probabilities(tmp_path / "out"), each.mean(axis=0), atol=1e-5)
    cli("evaluate", moved, "--out", tmp_path / "out")
    metrics = read_json(tmp_path / "out/metrics.json")
    assert (len(metrics["members"]), metrics["trained_on"]) == (4, [])

    answers = json.loads(cli("predict", moved, *files, "--json").out)
    ours = [[answer["probabilities"][name] for name in CPSC] for answer in answers]
    np.testing.assert_allclose(ours, each.mean(axis=0), atol=1e-5)
    votes = [[member["prediction"] for member in answer["members"]] for answer in answers]
    assert votes == np.array(CPSC)[each.argmax(axis=2).T].tolist()

    predictor = ecgjax.load(moved)
    np.testing.assert_allclose(predictor.predict(records), each.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(predictor.members[2].predict(records), each[2], atol=1e-5)
    logits = jax.jit(lambda *given: predictor.apply(predictor.variables, *given))
    by_slice = np.exp(logits(*predictor.inputs(records[0])))
    np.testing.assert_allclose(by_slice.mean(axis=0), each.mean(axis=0)[0], atol=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(predictor.variables))


@pytest.mark.slow
def test_single_trials_a_signal_and_a_restart_give_the_same_sweep(cli, sweep, simulated, tmp_path):
    out = tmp_path / "out"
    command = ["sweep", *SWEEP, "--out", out]
    assert "1 of 8 trials have ended" in cli(*command, "--data", simulated, "--trial=5").err
    assert [trial.name for trial in out.glob("trials/*")] == ["row03-fold1"]
    assert "has not finished" in cli.fails("evaluate", out, "--out", tmp_path / "scores")
    with pytest.MonkeyPatch.context() as patch:
        save = Writer.save
        patch.setattr(Writer, "save", lambda *a: (save(*a), signal.raise_signal(signal.SIGTERM)))
        cli(*command, "--data", simulated, code=143)
    assert len(list(out.glob("trials/*"))) == 2
    assert "resuming at step 3" in cli(*command, "--data", simulated).err
    assert (out / "results.csv").read_text() == (sweep / "results.csv").read_text()

    shutil.rmtree(out / "trials/row04-fold0")
    before = snapshot(out / "trials")
    assert "Report" in cli(*command, "--data", simulated, "--trial=6").out
    assert snapshot(out / "trials").items() > before.items()
    assert (out / "results.csv").read_text() == (sweep / "results.csv").read_text()


def test_a_changed_sweep_is_refused(cli, sweep, runs, simulated, unseen, tmp_path):
    out = shutil.copytree(sweep, tmp_path / "out", ignore=shutil.ignore_patterns("row04-*"))
    before, command = snapshot(out), ["sweep", *SWEEP, "--data", simulated, "--out"]
    assert "train.steps = 6, not 7" in cli.fails(*command, out, "--set=train.steps=7")
    assert "sweep.factors" in cli.fails(*command, out, "--set=sweep.factors.seed=[0,1]")
    assert "other records" in cli.fails("sweep", *SWEEP, "--data", unseen, "--out", out)
    assert "other records" in cli.fails("sweep", *SWEEP, "--data", unseen, "--out", sweep)
    assert "has no run.json" in cli.fails("train", *TINY, "--data", simulated, "--out", out)
    assert "has no sweep.json" in cli.fails(*command, runs[0])
    assert snapshot(out) == before


@pytest.mark.slow
def test_two_hosts_sweep_past_a_row_that_diverges(simulated, tmp_path):
    rates = sets("sweep.factors.optimizer.learning_rate=[1e30, 0.01]")
    with two_hosts("train", *SHORT, *rates, "--data", simulated, "--out", tmp_path) as hosts:
        assert "trial 1 diverged" in ended(hosts[0])[1]
        ended(hosts[1])
    statuses = [row["status"] for row in read_csv(tmp_path / "results.csv")]
    assert sorted(statuses) == ["diverged", "diverged", "finished", "kept"]
    assert {row["loss_range"] for row in read_csv(tmp_path / "ranges.csv")} == {""}
    assert "2 trial(s) diverged" in (tmp_path / "report.html").read_text()
    assert len(ecgjax.load(tmp_path).members) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "nothing to sweep"),
        (sets("sweep.factors.seed=[]"), "at least one level"),
        (sets("sweep.factors.seed=[1,1]"), "each only once"),
        (sets("sweep={factors={seed=[1]}, rows=[{seed=2}]}"), "both factors and rows"),
        (sets("sweep.factors.split.seed=[1,2]"), "cannot be a factor"),
        (sets("sweep.factors.optimizer.rate=[1,2]"), "row 1: unknown key 'optimizer.rate'"),
        (sets("sweep.factors.model.dropout=[0.5,1.5]"), "row 2: model.dropout = 1.5"),
        (sets("sweep.rows=[{seed=1},{seed=0},{model.dropout=0.1}]"), "row 3: repeats row 2"),
        (sets("sweep.factors.train.accumulate=[1,3]"), "does not divide"),
        (sets("sweep.factors.seed=[1,2]", "seed=3"), "the sweep varies it"),
        (["--trial=4", *sets("sweep.factors.seed=[1,2]")], "there are 4"),
    ],
)
def test_a_bad_design_trains_nothing(cli, simulated, tmp_path, arguments, message):
    out = tmp_path / "out"
    assert message in cli.fails("sweep", *SHORT, *arguments, "--data", simulated, "--out", out)
    assert not out.exists()
