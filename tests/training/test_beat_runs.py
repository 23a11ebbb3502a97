"""Beat classifiers through the one trainer and evaluator."""

import shutil
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wfdb
from annotated_beats import recording
from helpers import exact_result, read_csv, read_json, sets, steps_in
from sklearn import metrics

from ecgjax.cli._main import run as command
from ecgjax.config._recipes import load_recipe
from ecgjax.data._dataset import open_for_training
from ecgjax.models import create
from ecgjax.nn._shrinkage import Shrinkage
from ecgjax.runs._shipped import FOLDER
from ecgjax.simulate._noise import find_noise, snr_db
from ecgjax.studies import _noise

pytestmark = pytest.mark.slow
SMALL_DRSL = [
    "mitdb_drsl",
    *sets("split.given=false", "beats.oversample=200", "model.widths=[4]", "model.units=0"),
    *sets(
        "train.steps=120",
        "train.eval_every=60",
        "train.batch_size=16",
        "optimizer.learning_rate=0.02",
    ),
]


@pytest.fixture(scope="module")
def trained(tmp_path_factory, annotated):
    folder = tmp_path_factory.mktemp("drsl")
    assert command(["train", *SMALL_DRSL, f"--data={annotated}", f"--out={folder}"]) == 0
    return folder


@pytest.mark.parametrize(("squeeze", "pool"), [("max", np.max), ("average", np.mean)])
def test_shrinkage_against_numpy(squeeze, pool):
    x, layer = np.random.default_rng(0).standard_normal((20, 32, 3), np.float32), Shrinkage(squeeze)
    y, variables = layer.init_with_output(jax.random.key(0), jnp.asarray(x))
    first, second = (np.array(variables["params"][n]["kernel"]) for n in ("squeeze", "excite"))
    level = pool(np.abs(x), axis=0).T
    threshold = (level / (1 + np.exp(-np.maximum(level @ first, 0.01 * level @ first) @ second))).T
    assert first.shape == (32, 2)
    np.testing.assert_allclose(y, np.sign(x) * np.maximum(np.abs(x) - threshold, 0), atol=1e-5)


def test_the_beat_cnn_has_the_layers_of_table_5_4():
    shapes = jax.eval_shape(create("beat_cnn", 8).init, jax.random.key(0), np.zeros((1, 289, 1)))
    params = shapes["params"]
    layers = [params[f"stage{n}"][kind] for n in (1, 2, 3) for kind in ("same", "valid")]
    sizes = [x["kernel"].size + x["bias"].size for x in (*layers, params["hidden"], params["head"])]
    assert sizes == [256, 12_352, 24_704, 49_280, 98_560, 196_864, 87_050_000, 80_008]
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == 87_512_024


def test_the_test_beats_are_scored_as_scikit_learn_would(cli, trained, annotated, tmp_path):
    result = cli("evaluate", trained, "--out", tmp_path)
    assert "were trained on, so the scores are too high" in result.err
    rows, scores = read_csv(tmp_path / "predictions.csv"), read_json(tmp_path / "metrics.json")
    held_out = [(m["id"], s) for m in read_json(trained / "split.json")["test"] for s in m["beats"]]
    assert [(row["record"], int(row["sample"])) for row in rows] == held_out

    symbols = {(f"r{i}", s): y for i in range(6) for s, y in zip(*recording(i)[1:], strict=True)}
    truth = [symbols[beat].replace("A", "S") for beat in held_out]
    answers = [row["prediction"] for row in rows]
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(truth, answers))
    assert scores["per_class"]["V"]["f1"] > 0.9
    (tn, fp), (fn, tp) = metrics.multilabel_confusion_matrix(truth, answers).transpose(1, 2, 0)
    assert scores["one_against_rest"] == pytest.approx(
        {
            "accuracy": np.mean((tp + tn) / (tp + tn + fp + fn)),
            "sensitivity": metrics.recall_score(truth, answers, average="macro", zero_division=0),
            "specificity": np.mean(tn / (tn + fp)),
            "ppv": metrics.precision_score(truth, answers, average="macro", zero_division=0),
        }
    )
    assert np.sum(list(scores["per_record"].values()), axis=0).tolist() == scores["confusion"]


def test_it_resumes_exactly_and_refuses_other_annotations(cli, trained, annotated, tmp_path):
    run, data = (
        shutil.copytree(trained, tmp_path / "run"),
        shutil.copytree(annotated, tmp_path / "d"),
    )
    assert steps_in(run / "checkpoints/latest") == [60, 120]
    shutil.rmtree(run / "checkpoints/latest/120")
    assert "resuming at step 60" in cli("train", *SMALL_DRSL, "--data", data, "--out", run).err
    assert exact_result(run) == exact_result(trained)

    _, samples, symbols = recording(0)
    marks = np.array([10, *samples]), ["+", *symbols[:9], "L", *symbols[10:]]
    wfdb.wrann("r0", "atr", *marks, write_dir=str(data))
    assert "other records or labels" in cli.fails(
        "train", *SMALL_DRSL, "--data", data, "--out", run
    )
    assert (
        "annotations changed since training: r0"
        in cli("evaluate", run, "--out", tmp_path / "e").err
    )


def test_analyze_takes_ones_own_run(cli, trained, annotated, tmp_path):
    cli("analyze", annotated / "r1", "--run", trained, "--out", tmp_path)
    found = [row["label"] == "V" for row in read_csv(tmp_path / "beats.csv")]
    assert found == [symbol == "V" for symbol in recording(1)[2]]


def test_a_sweep_of_patients_folds_is_an_ensemble_for_analyze(cli, annotated, tmp_path):
    settings = sets("split.given=false", "split.folds=2", "beats.simulate=2", "model.widths=[2]")
    settings += sets("train.steps=2", "train.batch_size=2", "sweep.factors.seed=[0,1]")
    cli("sweep", "mitdb_interpatient", *settings, "--data", annotated, "--out", tmp_path / "s")
    split = read_json(tmp_path / "s/trials/row01-fold0/split.json")
    assert sorted(m["id"] for part in split.values() for m in part) == [f"r{i}" for i in range(6)]
    cli("analyze", annotated / "r0", "--run", tmp_path / "s", "--out", tmp_path / "a")
    assert len(read_csv(tmp_path / "a/beats.csv")) == len(recording(0)[1])


def test_the_noise_study(cli, trained, tmp_path):
    cli("noise", trained, "--snr", -6, "--out", tmp_path / "n")
    cli("evaluate", trained, "--out", tmp_path / "e")
    rows = read_csv(tmp_path / "n/results.csv")
    assert [(row["snr_db"], row["denoised"]) for row in rows] == [
        ("", "0"),
        ("", "1"),
        ("-6.0", "0"),
        ("-6.0", "1"),
    ]
    clean, _, noisy, denoised = (float(row["accuracy"]) for row in rows)
    assert clean == read_json(tmp_path / "e/metrics.json")["accuracy"]
    assert noisy != clean != denoised


def test_the_noise_study_adds_its_snr_and_the_denoiser_takes_some_off(annotated):
    config, card = load_recipe("mitdb_denoiser")
    dataset = open_for_training([annotated], config, card)[1]
    read = partial(_noise._read, find_noise(["ma"], dataset.files), 3, config.preprocess.band_hz)
    clean = dataset.read("r0")[0].T
    np.testing.assert_allclose(snr_db(clean, read(None, dataset, "r0")[0].T), 3, atol=0.1)
    assert (snr_db(clean, read(FOLDER / "mitdb_denoiser", dataset, "r0")[0].T) > 7).all()


def test_the_wrong_kind_of_run_card_model_or_data_is_explained(
    cli, trained, annotated, unseen, tmp_path
):
    out, record = f"--out={tmp_path / 'x'}", annotated / "r0"
    assert "use it with `ecgjax analyze --run`" in cli.fails("predict", trained, record)
    assert "is a beat classifier" in cli.fails("denoise", record, "--run", trained, out)
    assert "is a beat classifier" in cli.fails("leads", trained, out)
    assert "use `ecgjax analyze`" in cli.fails("evaluate", trained, "--data", unseen, out)
    train = "train", "mitdb_drsl", "--data", annotated, out
    assert "split.given=false would take it" in cli.fails(*train)
    assert "does not label beats" in cli.fails(*train, "--set=data.card=chapman")
    assert "not a model for beats" in cli.fails(*train, "--set=model.name=unet_denoiser")
    assert "go together" in cli.fails(*train, "--set=model.name=beat_context")
    assert not (tmp_path / "x").exists()
