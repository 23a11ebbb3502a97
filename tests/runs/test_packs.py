"""`ecgjax pack` and `ecgjax inspect RUN`."""

import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
from helpers import LEADS, ROOT, read_csv, read_json, sets
from servers import loaded

import ecgjax
from ecgjax import EcgjaxError
from ecgjax.cli._main import run as command
from ecgjax.runs._run import Run


@pytest.fixture(scope="module")
def packed(tmp_path_factory, runs):
    file = tmp_path_factory.mktemp("packed") / "one.ecgjax"
    assert command(["pack", str(runs[0]), f"--out={file}"]) == 0
    return file


def test_the_packed_pretrained_model_predicts_as_its_folder(cli, unseen, tmp_path):
    said = cli("pack", "ptbxl", "--out", file := tmp_path / "ptbxl.ecgjax").out
    assert "keeps a hash of each of 21," in said
    record = sorted(unseen.glob("*.hea"))[0]
    (ours,), (theirs,) = (
        json.loads(cli("predict", x, record, "--json").out) for x in (file, "ptbxl")
    )
    assert ours.pop("members")[0]["run"] != theirs.pop("members")[0]["run"]
    assert ours == theirs


def test_it_names_nothing_and_has_no_optimiser(packed, runs, simulated):
    arrays = safetensors.numpy.load_file(packed)
    assert {name.partition(".")[0] for name in arrays} == {
        *("1/params", "1/batch_stats", "description", "sha256")
    }
    text, members = arrays["description"].tobytes().decode(), Run.open(runs[0]).parts.train
    private = [str(simulated.parent), *(f'"{x}"' for m in members for x in (m.id, m.patient))]
    assert not [name for name in private if name in text]
    assert all(member.fingerprint in text for member in members)


def test_it_evaluates_as_the_folder_and_still_warns_of_leakage(
    cli, packed, runs, simulated, tmp_path
):
    folders = tmp_path / "a", tmp_path / "b"
    said = [
        cli("evaluate", run, "--data", simulated, "--out", out).err
        for run, out in zip((packed, runs[0]), folders, strict=True)
    ]
    assert read_csv(folders[0] / "predictions.csv") == read_csv(folders[1] / "predictions.csv")
    ours, theirs = (read_json(out / "metrics.json")["warnings"] for out in folders)
    assert ours == theirs and "were trained on" in said[0]
    assert "--data" in cli.fails("evaluate", packed, "--out", tmp_path / "c")


def test_it_is_fine_tuned_and_served_as_the_folder(packed, runs, simulated, tmp_path):
    def tuned(source, name):
        settings = {"train.init_from": source, "train.steps": 3, "train.batch_size": 8}
        return ecgjax.train("finetune", simulated, tmp_path / name, settings | {"split.seed": 1})

    record = ecgjax.read_record(next(simulated.glob("*.hea")))
    ours, theirs = tuned(packed, "a"), tuned(runs[0], "b")
    np.testing.assert_array_equal(ours.predict(record), theirs.predict(record))
    leaks = [
        [note for note in Run.open(x.folder).manifest.notes if "were seen" in note]
        for x in (ours, theirs)
    ]
    assert leaks[0] == leaks[1] != []
    assert loaded(packed)


def test_an_ensemble(cli, ensemble, unseen, tmp_path):
    cli("pack", ensemble, "--out", file := tmp_path / "all.ecgjax")
    records = [ecgjax.read_record(path) for path in sorted(unseen.glob("*.hea"))[:2]]
    ours, theirs = ecgjax.load(file), ecgjax.load(ensemble)
    assert len(ours.members) == 3
    np.testing.assert_array_equal(ours.predict(records), theirs.predict(records))
    settings = sets(f"train.init_from={file}")
    assert "ensemble of 3" in cli.fails("train", "finetune", *settings, "--out", tmp_path / "run")


@pytest.mark.parametrize("seed", range(12))
def test_any_damage_is_refused(packed, tmp_path, seed):
    content, rng = bytearray(packed.read_bytes()), np.random.default_rng(seed)
    place = rng.integers(200 if seed % 2 else len(content))
    content[place] ^= 1 << rng.integers(8)
    (file := tmp_path / "bad.ecgjax").write_bytes(content[: place if seed < 3 else None])
    with pytest.raises(EcgjaxError, match=r"bad\.ecgjax: damaged"):
        ecgjax.load(file)


def test_code_runs_only_if_it_is_trusted(cli, problems, tmp_path):
    trained = problems.trained("classes", "user's")
    result = cli("pack", trained.folder, "--out", file := tmp_path / "code.ecgjax")
    assert "model's code" in result.err and str(ROOT).encode() not in file.read_bytes()
    assert "needs --trust-code" in cli("inspect", file).out
    with pytest.raises(EcgjaxError, match="trust"):
        ecgjax.load(file)
    record = ecgjax.read_record(problems.sines / "r0.npz")
    ours = ecgjax.load(file, trust_code=True)
    np.testing.assert_array_equal(ours.predict(record), trained.predict(record))


def test_inspect_says_what_a_run_is(cli, packed, runs):
    ours, theirs = (json.loads(cli("inspect", x, "--json").out) for x in (packed, runs[0]))
    assert theirs["data"] and not ours["data"]
    assert all(ours[key] == theirs[key] for key in ("model", "records", "outputs", "validation"))
    words = cli("inspect", "ptbxl").out
    assert "a record classifier" in words and "slices of 5 s at 100 Hz" in words
    assert "17,436 train" in words


def test_the_stored_sample_opens(tmp_path):
    file = shutil.copy(ROOT / "tests/stored/pack_v1/run.ecgjax", tmp_path)
    record = ecgjax.Record(
        np.sin(np.arange(5000)[:, None] / 50 + np.arange(12)), 500, LEADS, simulated=True
    )
    folder = ecgjax.load(ROOT / "tests/stored/run_v5")
    np.testing.assert_array_equal(ecgjax.load(file).predict(record), folder.predict(record))
