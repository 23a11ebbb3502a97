"""Beats: extraction, the splits, and what is made up for training."""

import pickle
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import wfdb
from annotated_beats import recording
from helpers import batches_of

from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_recipe
from ecgjax.data._dataset import open_for_training
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.signal._beats import centre_beats
from ecgjax.signal._context import all_in_context
from ecgjax.simulate._rhythms import Origin, random_rhythm
from ecgjax.tasks._setup import set_up


def divided(recipe, folder, *settings, draws=4):
    setup = set_up(*load_recipe(recipe, settings), [folder], draws)
    left_out = {each.record for each in setup.division.left_out}
    names = [name for name in setup.dataset.entries if setup.config.beats and name not in left_out]
    beats = BeatSet(setup.dataset, names, setup.config.beats)
    return SimpleNamespace(
        **vars(setup),
        left_out=setup.division.left_out,
        parts=setup.division.parts,
        beats=beats,
        made=setup.examples,
    )


def counts(division, part):
    marks = division.beats.marks
    classes = [
        marks[m.id].classes[marks[m.id].rows(m.beats)] for m in getattr(division.parts, part)
    ]
    return np.bincount(np.concatenate(classes) + 1)[1:]


@pytest.mark.slow
@pytest.mark.realdata
def test_drsls_counts_and_windows_are_the_papers(real):
    division = divided("mitdb_drsl", real / "mitdb")
    beats = division.beats
    classes = np.concatenate([marks.classes for marks in beats.marks.values()])
    assert np.bincount(classes[classes >= 0]).tolist() == [90_004, 2_778, 7_004, 802]
    parts = np.array([counts(division, part) for part in ("train", "validation", "test")])
    assert parts.sum(axis=0).tolist() == [20_000, 2_778, 7_004, 802]
    np.testing.assert_allclose(parts, np.outer([0.7, 0.1, 0.2], parts.sum(axis=0)), atol=1.5)

    peak = wfdb.rdann(str(real / "mitdb/114"), "atr").sample[3]  # MLII is its second channel
    window = wfdb.rdrecord(str(real / "mitdb/114"), peak - 110, peak + 190, [1]).p_signal
    np.testing.assert_allclose(beats.inputs("114", np.array([0])).signal[0], window, atol=1e-6)


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize(
    ("recipe", "sizes"),
    [("mitdb_beat_cnn", [86_000, 4_000, 17_620]), ("mitdb_heartbeat_cnn", [21_020, 3_080, 86_011])],
)
def test_the_other_protocols_sizes(real, recipe, sizes):
    division = divided(recipe, real / "mitdb")
    assert [counts(division, part).sum() for part in ("train", "validation", "test")] == sizes
    assert len(division.parts.train) == 48


def test_a_split_by_beat_has_each_beat_once_and_folds_share_their_test_part(annotated):
    def beats(*settings):
        parts = divided("mitdb_drsl", annotated, "split.given=false", *settings).parts
        members = parts.train, parts.validation, parts.test
        return [[(m.id, sample) for m in split for sample in m.beats] for split in members]

    train, validation, test = beats()
    expected = [(f"r{i}", sample) for i in range(6) for sample in recording(i)[1][2:-1]]
    assert sorted(train + validation + test) == expected
    assert beats("split.seed=1")[2] != test
    folds = [beats("split.folds=2", f"split.fold={fold}") for fold in (0, 1)]
    assert folds[0] == [folds[1][1], folds[1][0], test]


def test_smote_draws_between_training_beats_of_one_class(annotated):
    division = divided("mitdb_drsl", annotated, "split.given=false", "beats.oversample=60")
    made, before = division.made(), counts(division, "train")
    assert np.bincount(made.classes).tolist() == [before[0], 60, 60]
    real, classes = made.signal[: before.sum(), :, 0], made.classes[: before.sum()]
    real = 6 * (real - real.min(1, keepdims=True)) / np.ptp(real, axis=1, keepdims=True) - 3
    for beat, index in zip(made.signal[len(real) :, :, 0], made.classes[len(real) :], strict=True):
        of_class = real[classes == index]
        to_beat = np.linalg.norm(of_class - beat, axis=1)
        detours = to_beat[:, None] + to_beat - np.linalg.norm(of_class[:, None] - of_class, axis=2)
        assert detours.min() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["mitdb_interpatient", "mitdb_drsl", "mitdb_denoiser"])
def test_a_host_makes_only_its_own_rows(annotated, recipe):
    task = divided(recipe, annotated, "split.given=false", "train.batch_size=12")
    made, sizes = task.made(), []
    whole = batches_of(made, task.config, 2, 3, processes=recipe == "mitdb_denoiser")[0]
    make = pickle.loads(pickle.dumps(made)).batch
    made.batch = lambda draws: sizes.append(len(draws)) or make(draws)
    np.testing.assert_equal(
        batches_of(made, task.config, 2, 3, 1, 4), [{key: x[3:6] for key, x in whole.items()}]
    )
    assert sizes == [3]


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_batch_depends_on_its_step_alone_and_hosts_share_it(annotated, version):
    settings = "split.given=false", "beats.simulate=4", "train.batch_size=12", "train.balance=true"
    task = divided("mitdb_interpatient", annotated, *settings, draws=version)
    made = task.made()
    whole = batches_of(made, task.config, 0, 5, 0, 1, version)[3]
    halves = [batches_of(made, task.config, 3, 4, host, 2, version)[0] for host in (0, 1)]
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([half[name] for half in halves]), values)
    assert whole["signal"].shape == (12, 128, 8)
    assert whole["meta"].shape == (12, 22)
    assert np.ptp(np.bincount(whole["label"])) == 0


def test_a_beats_input_does_not_depend_on_any_label(annotated, tmp_path):
    folder, (config, card) = (
        shutil.copytree(annotated, tmp_path / "d"),
        load_recipe("mitdb_interpatient"),
    )
    samples, results = recording(0)[1], []
    for symbols in (recording(0)[2], ["V", "Q"] * 99):
        wfdb.wrann("r0", "atr", samples, symbols[: len(samples)], write_dir=str(folder))
        beats = BeatSet(open_for_training([folder], config, card)[1], ["r0"], config.beats)
        results.append(beats.inputs("r0", np.arange(len(samples))))
    np.testing.assert_equal(*results)


def test_the_template_is_the_late_beat_even_where_early_ones_are_the_majority():
    early = np.arange(90) % 5 > 1
    beats = np.where(early, -1, 1).astype(np.float32)[:, None, None] * np.ones(
        (1, 4, 1), np.float32
    )
    views, rhythm = all_in_context(np.cumsum(np.where(early, 0.5, 1.0)), beats)
    assert (views[:, :, 1] == 1).all()
    np.testing.assert_array_equal(
        views[1:-1, 0, [2, 0, 3]].T, [beats[i:][:88, 0, 0] for i in range(3)]
    )
    faster = all_in_context(np.cumsum(np.where(early, 0.25, 0.5)), beats)[1]
    np.testing.assert_allclose(faster[:, 1:], rhythm[:, 1:], atol=1e-4)


@pytest.mark.parametrize("beats", [1, 2, 9])
def test_the_shortest_recordings_have_a_context(beats):
    views, rhythm = all_in_context(np.arange(beats) * 0.8, np.ones((beats, 4, 2), np.float32))
    assert views.shape == (beats, 4, 8)
    assert np.isfinite(rhythm).all()


def test_centring_undoes_an_annotators_offset():
    signal, samples, _ = recording(fs=180)
    centres = [centre_beats(signal, samples + offset, 180.0) for offset in (-6, 0, 6)]
    assert np.ptp(centres, axis=0).max() <= 2


def test_simulated_atrial_beats_are_early():
    rng, ratios = np.random.default_rng(0), []
    for intervals, origins in (random_rhythm(60, rng) for _ in range(60)):
        assert intervals.min() >= 0.3
        starts = [
            i
            for i in range(2, 60)
            if origins[i - 2 : i + 1] == [Origin.SINUS] * 2 + [Origin.ATRIAL]
        ]
        ratios += [intervals[i] / intervals[i - 1] for i in starts]
    assert len(ratios) > 50
    assert np.quantile(ratios, 0.9) < 0.9


def test_damaged_annotations_skip_their_record_with_the_cause(annotated, tmp_path):
    folder = shutil.copytree(annotated, tmp_path / "a[1]")
    (folder / "r0.atr").unlink()
    (folder / "r1.atr").write_bytes((folder / "r1.atr").read_bytes()[:40])
    (folder / "r2.atr").write_text("sample,label\n370,N\n")
    left_out = divided("mitdb_drsl", folder, "split.given=false").left_out
    assert [item.record for item in left_out] == ["r0", "r1", "r2"]
    assert "r0.atr: no such annotation file" in left_out[0].reason
    assert all(".atr: is cut short, or no WFDB" in item.reason for item in left_out[1:])


def test_annotations_at_a_rate_of_their_own(annotated, tmp_path):
    folder, (_, samples, symbols) = shutil.copytree(annotated, tmp_path / "d"), recording(0)
    wfdb.wrann("r0", "atr", 2 * samples, symbols, fs=720, write_dir=str(folder))
    marks = divided("mitdb_interpatient", folder, "split.given=false").beats.marks["r0"]
    np.testing.assert_array_equal(marks.samples, samples)


@pytest.mark.parametrize(
    ("recipe", "setting", "message"),
    [
        ("mitdb_drsl", "beats.befor=1", "did you mean 'beats.before'"),
        ("mitdb_drsl", "beats.before=300", "below preprocess.slice_length"),
        ("mitdb_drsl", "preprocess.skip=3", "no meaning for beats"),
        ("mitdb_drsl", "beats.split_by=patient", "most_per_class needs"),
        ("mitdb_interpatient", "beats.split_by=beat", "would train on test beats"),
        ("mitdb_interpatient", "denoise.clean=0.1", "not two"),
        ("mitdb_denoiser", "train.monitor=macro_f1", "is no score of denoising"),
    ],
)
def test_keys_that_contradict_the_task(recipe, setting, message):
    with pytest.raises(EcgjaxError, match=message):
        load_recipe(recipe, [setting])
