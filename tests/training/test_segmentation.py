"""The task with a label for each sample."""

import jax
import numpy as np
import optax
import pytest
import wfdb
from annotated_beats import recording, write_signal
from sklearn.metrics import f1_score

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.data._dataset import open_for_training
from ecgjax.data.samples._distractors import add_distractors
from ecgjax.data.samples._episodes import EpisodeExamples
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._per_sample import Samples

SMALL = {
    "split.given": False,
    "model.widths": [8, 8],
    "segment.noise": [],
    "preprocess.slice_length": 256,
}


@pytest.mark.parametrize(
    ("marks", "symbols", "notes", "expected"),
    [
        ("points", "N~~+N", {}, "...1000..000000001.."),
        ("waves", "(N)(x", {}, "...1111111.........."),
        ("rhythms", "+N+NN", {0: "(AFIB", 2: "(N"}, "...11111100000000000"),
        ("episodes", "[]N+N", {3: "(AFIB"}, "00011111000011111111"),
        ("episodes", "NNNNN", {}, "0" * 20),
    ],
)
def test_annotations_become_labels_and_masks(tmp_path, marks, symbols, notes, expected):
    write_signal(tmp_path / "in", "a", recording(fs=128)[0][:20], 128)
    wfdb.wrann(
        "a", "atr", np.array([3, 7, 9, 12, 17]), list(symbols), subtype=np.array([0, -1, 0, 0, 0]),
        aux_note=[notes.get(i, "") for i in range(5)], write_dir=str(tmp_path / "in"),
    )  # fmt: skip
    (card := tmp_path / "card.toml").write_text(
        'title = "t"\nannotations = "atr"\n[classes]\nnone = []\nit = ["N", "(AFIB", "["]'
    )
    config, card = load_recipe(
        "holter_finder", {"data.card": str(card), "segment.marks": marks, "segment.reach_s": 0.001}
    )
    labels = SampleLabels(
        open_for_training([tmp_path / "in"], config, card)[1], ["a"], config.segment
    )
    assert "".join("01."[label] for label in labels.of["a"][:, 0]) == expected


@pytest.mark.slow
def test_masked_samples_cost_nothing():
    rng = np.random.default_rng(0)
    logits, label = rng.normal(size=(2, 9, 3, 4)), rng.integers(-1, 4, (2, 9, 3))
    expected = optax.softmax_cross_entropy_with_integer_labels(logits, label.clip(0)) * (label >= 0)
    loss = jax.value_and_grad(Objective((Samples(4),)).loss, has_aux=True)
    (value, count), gradient = loss(logits, {"label": label})
    assert float(value / count) == pytest.approx(float(expected[label >= 0].mean()), rel=1e-5)
    assert not gradient[label < 0].any()


def test_rare_episodes_fill_a_third_of_the_windows_and_vt_is_spliced(tmp_path):
    signal, samples, symbols = recording(seconds=300)
    write_signal(tmp_path, "a", signal)
    symbols[100], symbols[118] = "[", "]"  # 5 % of the time
    wfdb.wrann("a", "atr", samples, symbols, write_dir=str(tmp_path))
    config, card = load_recipe("holter_ventricular")
    labels = SampleLabels(open_for_training([tmp_path], config, card)[1], ["a"], config.segment)
    draws = [(0, np.random.default_rng(seed)) for seed in range(300)]
    label = EpisodeExamples(labels, ["a"], None, config).batch(draws)["label"]
    has_vt, has_vf = ((label == index).any(axis=(1, 2)).mean() for index in (1, 2))
    assert 0.03 < has_vt < 0.12 and 0.25 < has_vf < 0.45


def test_distractors_add_no_beat_and_leave_none_unlabelled():
    clean, samples, _ = recording(seconds=8, fs=128)
    marked = np.abs(np.arange(len(clean))[:, None] - samples).min(axis=1, keepdims=True) <= 5
    standstills = 0
    for seed in range(60):
        signal, label = clean[:, :1] + 0.3, marked.astype(int)
        add_distractors(signal, label, 128, np.random.default_rng(seed))
        gone = samples[label[samples, 0] == 0]
        assert (label <= marked).all() and (np.abs(signal[gone]) < 0.5).all()
        standstills += bool(len(gone))
    assert standstills > 3


def test_training_never_sees_the_last_third_of_the_noise(tmp_path):
    noise, draws = np.random.default_rng(0).normal(0, 0.2, (9000, 2)), []
    for name in "ab":
        bank = Artefacts(
            {"em": write_signal(tmp_path, name, noise)}, load_recipe("holter_finder")[0].preprocess
        )
        draws.append([bank.draw(500, 2, np.random.default_rng(seed)) for seed in range(30)])
        noise[6000:] = 3
    np.testing.assert_array_equal(*draws)


@pytest.mark.slow
def test_it_learns_is_scored_and_takes_any_leads(annotated, tmp_path):
    settings = SMALL | {
        "segment.vary": False,
        "train.steps": 300,
        "train.batch_size": 8,
        "optimizer.learning_rate": 0.02,
    }
    predictor = ecgjax.train("holter_finder", annotated, tmp_path / "run", set=settings)
    (one := tmp_path / "new").mkdir()
    signal, samples, symbols = recording(seed=99, fs=128)
    write_signal(one, "a", signal, 128)
    wfdb.wrann("a", "atr", samples, list(symbols), write_dir=str(one))
    result = ecgjax.evaluate(predictor, one, tmp_path / "out")

    found = predictor.segment(ecgjax.read_record(one / "a")).argmax(axis=2)
    truth, inside = (
        np.abs(np.arange(len(signal))[:, None] - samples).min(axis=1) <= 5,
        slice(samples[0] - 5, samples[-1] + 6),
    )
    expected = f1_score(truth[inside].repeat(2), found[inside].ravel() == 1)
    assert result.metrics["per_class"]["beat"]["f1"] == pytest.approx(expected) and expected > 0.8
    assert len(result.predictions) == pytest.approx(2 * len(samples), abs=8)

    window = signal[None, :300].astype(np.float32)
    padded = np.concatenate([np.zeros_like(window), window[..., ::-1]], axis=2)
    logits = [predictor.apply(predictor.variables, signal) for signal in (window, padded)]
    np.testing.assert_allclose(logits[0], logits[1][:, :, :1:-1], atol=1e-4)
