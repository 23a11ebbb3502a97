"""`analyze` and `denoise`, and the streams behind them, with the shipped models."""

import re
import shutil

import numpy as np
import pytest
import scipy.signal
import wfdb
from annotated_beats import NORMAL, WAVES, drawn, recording, write_signal
from helpers import LEADS, ROOT, read_csv, read_json, snapshot, write_challenge
from wfdb.processing import compare_annotations

from ecgjax import Analyzer, Denoiser, EcgjaxError, Gap, read_record
from ecgjax.config._data_keys import Hints
from ecgjax.config._recipes import load_recipe
from ecgjax.io import _recording
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER, NAMES
from ecgjax.signal._filters import band_pass
from ecgjax.simulate._noise import snr_db
from ecgjax.training._setup import with_model_defaults


def analyzed(signal, fs=360, leads=("MLII", "V1"), cuts=()):
    analyzer = Analyzer(fs, leads)
    beats = [beat for chunk in np.split(signal, cuts) for beat in analyzer.feed(chunk)]
    return beats + analyzer.finish(), analyzer.gaps


def denoised(signal, fs=360, cuts=()):
    denoiser = Denoiser(fs, signal.shape[1])
    return np.concatenate([*map(denoiser.feed, np.split(signal, cuts)), denoiser.finish()])


def with_gaps(signal):
    signal[7000:9000], signal[14_000:16_500] = np.nan, 4.0
    signal[20_000:30_000, 0], signal[3000:3002] = 0, np.nan  # neither of these hides a beat
    return signal


@pytest.mark.parametrize("name", [name for name in NAMES if name != "ptbxl"])
def test_a_shipped_run_is_small_documented_and_its_recipes(name):
    files = [path for path in (FOLDER / name).rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 3e6
    assert not any(re.search(rb"/(tmp|home|root|work)/", path.read_bytes()) for path in files)
    assert f"ecgjax train {name}" in (FOLDER / name / "MODEL_CARD.md").read_text()
    last_stage = f"{name}_tuning" if name in ("holter_finder", "holter_beats") else name
    run, (config, card) = Run.open(FOLDER / name), load_recipe(last_stage)
    assert with_model_defaults(run.config, card) == with_model_defaults(config, card)
    assert {m.id for m in (*run.parts.train, *run.parts.validation)}.isdisjoint(
        card.parts.get("test") or [m.id for m in run.parts.test]
    )


@pytest.mark.parametrize(
    ("fs", "leads", "columns"),
    [
        (360, ("MLII", "V1"), [0, 1]),
        (128, ("ECG",), [1]),
        (257.5, ("V5", "x", "ii"), [1, 1, 0]),
        (1000, ("I",), [0]),
    ],
)
def test_beats_are_found_and_labelled_at_any_rate_and_in_any_lead(fs, leads, columns):
    signal, samples, symbols = recording(fs=fs)
    beats, gaps = analyzed(signal[:, columns], fs, leads)
    np.testing.assert_allclose([beat.sample for beat in beats], samples, atol=0.02 * fs)
    assert [beat.label for beat in beats] == [symbol.replace("A", "S") for symbol in symbols]
    assert not gaps


RHYTHMS = {  # what repeats: the waves of each cycle, and the seconds until the next
    "blocked P waves": [(NORMAL, 0.8)] * 8 + [(NORMAL[:1], 0.8), (NORMAL, 0.8)] * 4,
    "pauses": [(NORMAL, 0.7)] * 9 + [(NORMAL, 4.3)],
    "tall T waves": [([*NORMAL[:-1], (0.26, 0.04, 1.0)], 1.1)],
    "ventricular tachycardia": [(NORMAL, 0.8)] * 12 + [(WAVES["V"], 0.33)] * 30 + [([], 0.6)],
    "220 a minute": [([*NORMAL[1:-1], (0.15, 0.03, 0.2)], 0.273)],
    "bigeminy of small and large": [([(0, 0.01, 0.5)], 0.5), (WAVES["V"], 1.1)],
}


@pytest.mark.parametrize("leads", [1, 2])
@pytest.mark.parametrize("name", RHYTHMS)
def test_every_complex_is_a_beat_and_nothing_else(name, leads):
    waves, lengths = zip(*(RHYTHMS[name] * 300), strict=True)
    times = np.cumsum([0.5, *lengths])
    times = times[times < 59.5]
    signal = drawn(times, waves[: len(times)], times[-1] + 0.5, 360, np.random.default_rng(0))
    expected = [
        t for t, beat_waves in zip(times, waves, strict=False) if any(w[0] == 0 for w in beat_waves)
    ]
    beats, _ = analyzed(signal[:, :leads], leads=("II", "V1")[:leads])
    near = np.abs(np.subtract.outer([beat.time_s for beat in beats], expected)) < 0.03
    assert near.any(axis=1).all()
    # The finder's card says that one lead can lose a beat of a fast ventricular run.
    assert (~near.any(axis=0)).sum() <= ((name, leads) == ("ventricular tachycardia", 1))


@pytest.mark.parametrize("seed", range(3))
def test_chunks_change_nothing(seed):
    signal, rng = with_gaps(recording(seed, 95 + seed)[0]), np.random.default_rng(seed)
    cuts = np.sort([*rng.integers(len(signal), size=30), 0, 1, 3600, 3600, 6120, len(signal)])
    (whole, gaps), (chunked, same_gaps) = analyzed(signal), analyzed(signal, cuts=cuts)
    assert gaps == same_gaps
    assert [(b.sample, b.label) for b in whole] == [(b.sample, b.label) for b in chunked]
    np.testing.assert_allclose(
        *([list(b.probabilities.values()) for b in beats] for beats in (whole, chunked)), atol=1e-5
    )
    np.testing.assert_array_equal(denoised(signal, cuts=cuts), denoised(signal))


def test_a_live_stream_is_answered_as_it_goes_and_keeps_little():
    signal, analyzer, latest = recording(seconds=200)[0], Analyzer(360, ["II", "V1"]), 0
    for second in range(5, 201, 5):
        for beat in analyzer.feed(signal[(second - 5) * 360 : second * 360]):
            latest = beat.time_s
        assert second - latest < 28
        assert len(analyzer._held) < 70 and len(analyzer._blocks._held) < 23 * 360
    analyzer.finish()
    with pytest.raises(EcgjaxError, match="finished"):
        analyzer.feed(signal)
    with pytest.raises(EcgjaxError, match=r"give \(time, 2\)"):
        Analyzer(360, ["II", "V1"]).feed(signal.T)


@pytest.mark.parametrize("length", [1, 7, 500, 3599, 3600, 3601, 6480, 6481])
def test_any_length(length):
    signal = recording(seconds=20)[0][:length]
    assert np.isfinite(denoised(signal)).sum() == signal.size
    assert len(denoised(signal[:, :1], 257.3)) == length
    expected = (recording(seconds=20)[1] < length).sum()
    assert abs(len(analyzed(signal)[0]) - expected) <= (length > 7)


def test_noise_alone_has_no_beats():
    assert analyzed(np.random.default_rng(0).normal(0, 0.008, (9000, 2)))[0] == []
    assert analyzed(np.full((9000, 2), np.nan)) == ([], [Gap(0, 9000, "missing")])


def test_the_files_of_an_analysis(cli, tmp_path):
    signal, samples, symbols = recording(seconds=100)
    header = write_signal(tmp_path, "day", with_gaps(signal))
    header = header.rename(tmp_path / "<b>day.hea")
    cli("analyze", header, "--out", tmp_path / "out")
    beats, gaps = (read_csv(tmp_path / "out" / name) for name in ("beats.csv", "gaps.csv"))
    assert [(int(g["start_sample"]), int(g["end_sample"]), g["cause"]) for g in gaps] == [
        (7000, 9000, "missing"),
        (14_000, 16_500, "flat"),
    ]
    shown = [not (6957 < s < 9043 or 13_957 < s < 16_543) for s in samples]
    np.testing.assert_allclose([int(row["sample"]) for row in beats], samples[shown], atol=4)
    assert [row["label"] == "V" for row in beats] == (np.array(symbols)[shown] == "V").tolist()
    assert list(beats[0]) == ["sample", "time_s", "label", "N", "S", "V", "F", "P"]
    assert float(beats[5]["time_s"]) == pytest.approx(int(beats[5]["sample"]) / 360)

    marks = wfdb.rdann(str(tmp_path / "out/<b>day"), "ecgjax")
    pairs = list(zip(marks.sample, marks.symbol, strict=True))
    assert [pair for pair in pairs if pair[1] not in '~+"'] == [
        (int(r["sample"]), r["label"]) for r in beats
    ]
    assert ([s for s, y in pairs if y == "~"], marks.fs) == ([7000, 9000, 14_000, 16_500], 360)
    summary = read_json(tmp_path / "out/summary.json")
    assert summary["mean_bpm"] == pytest.approx(60 * 360 / np.diff(samples).mean(), rel=0.02)
    assert summary["longest_interval_s"] < 1.4
    ectopic = sum(row["label"] == "V" for row in beats)
    assert summary["classes"]["V"] == pytest.approx(
        {
            "beats": ectopic,
            "share": ectopic / len(beats),
            "per_hour": ectopic * 3600 / 87.5,
            "longest_run": 1,
        }
    )
    page = (tmp_path / "out/report.html").read_text()
    assert "The surest V beat" in page and "&lt;b&gt;day" in page and "<b>" not in page


def test_a_flat_recording_gets_a_report_that_says_so(cli, tmp_path):
    header = write_challenge(tmp_path, "A", np.zeros((5000, 12), np.int16))
    assert "no beats were found" in cli("analyze", header, "--out", tmp_path / "out").err
    assert read_csv(tmp_path / "out/beats.csv") == []
    assert wfdb.rdann(str(tmp_path / "out/A"), "ecgjax").symbol == ["~"]
    assert read_json(tmp_path / "out/summary.json")["leads"] == ["II", "V1"]
    assert "has no lead V7" in cli.fails("analyze", header, "--use=V7", "--out", tmp_path / "x")
    cli("denoise", header, "--use=v2,I", "--out", tmp_path / "two")
    assert read_record(tmp_path / "two").leads == (LEADS[7], "I")


def test_denoise_writes_csv_and_wfdb_at_the_inputs_rate_and_length(cli, tmp_path):
    signal = recording(seconds=25, fs=250)[0]
    clean = band_pass(signal, 250.0, (0.67, 0.0))
    signal += np.sin(np.arange(6250) / 200)[:, None] + np.random.default_rng(0).normal(
        0, 0.03, (6250, 2)
    )
    signal[3000:3100, 1] = np.nan
    header = write_signal(tmp_path, "a", signal, 250, ("II", "=V1"))
    cli("denoise", header, "--out", tmp_path / "new/b.hea")
    cli("denoise", header, "--out", tmp_path / "b.csv")
    stored = wfdb.rdrecord(str(tmp_path / "new/b"))
    table = np.genfromtxt(tmp_path / "b.csv", delimiter=",", skip_header=1)
    assert (stored.fs, stored.sig_name) == (250, ["II", "=V1"])
    assert (tmp_path / "b.csv").read_text().startswith("time_s,II,'=V1\n0.000000,")
    np.testing.assert_allclose(table[:, 1:], stored.p_signal, atol=6e-4)
    np.testing.assert_array_equal(np.isnan(stored.p_signal), np.isnan(signal))
    assert snr_db(clean[:, 0], stored.p_signal[:, 0]) > 12
    assert "checksum" not in str(read_record(tmp_path / "new/b").warnings)

    before = snapshot(tmp_path)
    assert "part of the recording itself" in cli.fails(
        "denoise", header, "--out", tmp_path / "a.dat"
    )
    assert "we write .csv" in cli.fails("denoise", header, "--out", tmp_path / "b.edf")
    assert "only letters" in cli.fails("denoise", header, "--out", tmp_path / "b c.hea")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("fmt", ["16", "212", "80", "516"])
@pytest.mark.parametrize("leads", [1, 3])
def test_a_file_read_in_pieces_is_the_file(tmp_path, monkeypatch, fmt, leads):
    monkeypatch.setattr(_recording, "_CHUNK", 333)
    signal = np.random.default_rng(0).uniform(-0.6, 0.6, (1001, leads))
    header = write_signal(tmp_path, "a", signal, leads=LEADS[-leads:], fmt=fmt)
    pieces = _recording.Recording(header, Hints())
    expected = wfdb.rdrecord(str(tmp_path / "a")).p_signal
    np.testing.assert_allclose(np.concatenate(list(pieces.chunks())), expected, atol=1e-6)
    assert not pieces.warnings


def test_a_damaged_file_is_reported_and_leaves_no_half_result(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(_recording, "_CHUNK", 4000)
    header = write_signal(tmp_path / "in", "a", recording(seconds=30)[0])
    data = header.with_suffix(".dat")
    data.write_bytes(b"\7\0" + data.read_bytes()[2:])
    assert "checksum in MLII" in cli("denoise", header, "--out", tmp_path / "in/b.csv").err
    data.write_bytes(data.read_bytes()[:30_000])
    for name, out in (("denoise", "c.csv"), ("analyze", "c")):
        assert "a.dat is damaged or shorter" in cli.fails(name, header, "--out", tmp_path / out)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_the_example_in_the_docs_runs(annotated, tmp_path, monkeypatch):
    for suffix in (".hea", ".dat"):
        shutil.copy(annotated / f"r0{suffix}", tmp_path / f"holter{suffix}")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search("```python\n(.*?)```", (ROOT / "docs/analyze.md").read_text(), re.S)[1], names)
    assert (len(names["beats"]), len(np.concatenate(names["clean"]))) == (
        len(recording(0)[1]),
        21_600,
    )


@pytest.mark.realdata
def test_a_real_new_patient_at_another_rate(real):
    record, marks = (
        read_record(real / "mitdb/233"),
        wfdb.rdann(str(real / "mitdb/233"), "atr", 0, 216_000),
    )
    beats, _ = analyzed(scipy.signal.resample_poly(record.signal[:216_000], 25, 36), 250)
    for symbols, labels, least in (("NAVF", "NSVFP", 0.995), ("V", "V", 0.95)):
        found = np.array([round(b.time_s * 360) for b in beats if b.label in labels])
        result = compare_annotations(marks.sample[np.isin(marks.symbol, list(symbols))], found, 54)
        assert min(result.sensitivity, result.positive_predictivity) > least


@pytest.mark.slow
@pytest.mark.realdata
def test_the_shipped_denoiser_on_real_noise(real):
    noises = [
        wfdb.rdsamp(str(real / "nstdb" / n), 400_000, 436_000)[0][:, 0] for n in ("bw", "ma", "em")
    ]
    noises = np.reshape(noises, (3, 10, 3600))
    noises -= noises.mean(axis=2, keepdims=True)
    names = load_recipe("mitdb_denoiser")[1].parts["test"][:20:2]
    raw = [wfdb.rdsamp(str(real / "mitdb" / name), 100_000, 110_800)[0][:, 0] for name in names]
    sections = scipy.signal.butter(3, 0.67, "high", fs=360, output="sos")
    clean = scipy.signal.sosfiltfilt(sections, raw)[:, 3600:7200]
    noisy = clean + noises * clean.std(axis=1, keepdims=True) / noises.std(axis=2, keepdims=True)
    assert np.mean([snr_db(clean, denoised(mix.T).T) for mix in noisy]) > 13
    assert snr_db(clean, denoised(clean.T).T).mean() > 25
