"""Noise, episodes and the figures of a report, on rhythms whose truth is known."""

import re

import numpy as np
import pytest
import wfdb
from annotated_beats import NORMAL, WAVES, drawn, recording, write_signal
from helpers import read_csv, read_json

from ecgjax import Analyzer, read_record
from ecgjax.holter._episodes import EpisodeFinder
from ecgjax.holter._monitor import Monitor
from ecgjax.metrics._ec57 import ec57_counts, ec57_scores
from ecgjax.signal import band_pass


def episodes_of(labels, intervals):
    """A | is a gap before the next beat."""
    finder, times = EpisodeFinder({}), iter(np.cumsum(np.resize(intervals, len(labels))).tolist())
    for gap, label in re.findall(r"(\|?)(\w)", labels):
        finder.add(next(times), label, False, bool(gap))
    return [(episode.kind, episode.beats) for episode in finder.found.values()]


@pytest.mark.parametrize(
    ("labels", "intervals", "expected"),
    [
        ("NNVNNNVVNNNVVVVN", 0.8, [("couplet", 2), ("run", 4)]),
        ("NVV|VN", 0.8, [("couplet", 2)]),
        ("NVNVNVNVNN", 0.8, [("bigeminy", 7)]),
        ("NVNVNNN", 0.8, []),
        ("VNNVNNVNNN", 0.8, [("trigeminy", 7)]),
        ("N" + "V" * 9 + "N", 0.4, [("run", 9), ("VT", 9)]),
        ("N" + "V" * 9 + "N", 0.7, [("run", 9)]),
        ("NSSSN", 0.8, [("S run", 3)]),
        ("NNN", [0.8, 0.8, 2.4], [("pause", 2)]),
        ("NN|N", [0.8, 0.8, 9.0], []),
        ("N" * 30, 1.3, [("bradycardia", 27)]),
        ("N" * 60, 0.5, [("tachycardia", 57)]),
        ("N" * 20, 0.5, []),
    ],
)
def test_the_rules_of_episodes(labels, intervals, expected):
    assert episodes_of(labels, intervals) == expected


@pytest.fixture(scope="module")
def day():
    """Sinus rhythm with a pause and a run, 70 s of AF, 20 s of noise, and sinus rhythm again."""
    rng = np.random.default_rng(0)
    sinus = [(NORMAL, 0.85 + 0.04 * np.sin(i)) for i in range(60)]
    run = [(NORMAL, 0.45), *[(WAVES["V"], 0.42)] * 3, (WAVES["V"], 1.1)]
    af = [(NORMAL[1:], rr_s) for rr_s in 0.68 * np.exp(rng.normal(0, 0.2, 100))]
    waves, lengths = zip(
        *sinus[:30], (NORMAL, 3.1), *sinus[:20], *run, *sinus[:20], *af, *sinus, *sinus, strict=True
    )
    times = np.cumsum([0.5, *lengths[:-1]])
    signal = drawn(times, waves, times[-1] + 0.5, 360, rng)
    noise = band_pass(rng.standard_normal((7200, 2)), 360, (1.0, 12.0))
    signal[round(times[220] * 360) :][:7200] = 0.5 * noise / noise.std()
    return signal, times


def test_a_report_of_known_episodes(cli, day, tmp_path):
    signal, times = day
    cli("analyze", write_signal(tmp_path, "day", signal), "--out", out := tmp_path / "out")
    episodes = {
        row["kind"]: (float(row["start_s"]), float(row["end_s"]))
        for row in read_csv(out / "episodes.csv")
    }
    assert episodes.keys() - {"S run"} == {"pause", "run", "AF"}
    np.testing.assert_allclose(
        [episodes["pause"], episodes["run"]], times[[[30, 31], [52, 55]]], atol=0.03
    )
    np.testing.assert_allclose(episodes["AF"], times[[76, 176]], atol=16)
    (gap,) = read_csv(out / "gaps.csv")
    assert gap["cause"] == "noise"
    np.testing.assert_allclose(
        [float(gap["start_s"]), float(gap["end_s"])], times[220] + [0, 20], atol=2
    )

    beats = read_csv(out / "beats.csv")
    found, labels = (
        np.array([float(b["time_s"]) for b in beats]),
        np.array([b["label"] for b in beats]),
    )
    in_af = (found >= episodes["AF"][0]) & (found <= episodes["AF"][1])
    assert (
        "S" not in labels[in_af]
        and not ((found > times[220] + 1) & (found < times[220] + 19)).any()
    )
    summary, normal = read_json(out / "summary.json"), (labels == "N") & ~in_af
    intervals = np.where(
        normal[1:] & normal[:-1] & (np.diff(found) < 2), 1000 * np.diff(found), np.nan
    )
    assert summary["sdnn_ms"] == pytest.approx(np.nanstd(intervals, ddof=1), abs=0.01)
    assert summary["rmssd_ms"] == pytest.approx(
        np.sqrt(np.nanmean(np.diff(intervals) ** 2)), abs=0.01
    )
    assert summary["analysed_share"] == pytest.approx(1 - 7200 / len(signal), abs=0.015)
    assert summary["af_burden"] == pytest.approx(np.diff(episodes["AF"])[0] / summary["analysed_s"])
    assert sum(summary["hours"][0]["beats"].values()) == len(beats)

    assert {"(AFIB", "(N", "pause", "run", "noise"} <= set(
        wfdb.rdann(str(out / "day"), "ecgjax").aux_note
    )
    page = (out / "report.html").read_text()
    links = set(re.findall(r'href="#([^"]+)"', page))
    assert {"AF-1", "run-1", "pause-1"} <= links <= set(re.findall(r' id="([^"]+)"', page))


@pytest.mark.slow
def test_a_stream_that_is_stored_after_each_chunk_finds_the_same(day):
    signal, monitor, analyzer = day[0][:, 0].astype(np.float32), Monitor(), Analyzer(360)
    whole = analyzer.feed(signal) + analyzer.finish()
    state, beats, episodes = monitor.start(360, "II"), [], {}
    for index, chunk in enumerate(np.array_split(signal, 23)):
        step = monitor.step(360, "II", state, chunk, last=index == 22)
        state, beats = step.state, beats + step.beats
        episodes |= {episode.start_s: episode for episode in step.episodes}
    assert [(b.sample, b.label, b.in_af) for b in beats] == [
        (b.sample, b.label, b.in_af) for b in whole
    ]
    assert set(episodes.values()) == set(analyzer.episodes) and "AF" in {
        episode.kind for episode in analyzer.episodes
    }


def test_ec57_by_hand(cli, tmp_path):
    times = np.array([100, 301, 302, 303, 304, 305, 310, 311, 312.0])
    found = np.array([301.1, 302, 303, 304.2, 305, 311.0]), np.array([*"VVSVVV"])
    scores = ec57_scores(ec57_counts(times, np.array([*"VVFjNN[!]"]), *found))
    assert [scores[name]["sensitivity"] for name in ("QRS", "S", "V")] == [0.8, 1, 1]
    assert [scores[name]["precision"] for name in ("QRS", "S", "V")] == [0.8, 1, 1 / 3]

    signal, samples, symbols = recording(seconds=330)
    header = write_signal(tmp_path, "a", signal)
    wfdb.wrann("a", "atr", samples, list(symbols), write_dir=str(tmp_path))
    cli("analyze", header, "--score=atr", "--out", tmp_path / "out")
    scores = read_json(tmp_path / "out/summary.json")["ec57"]["QRS"]
    assert (scores["n"], scores["f1"]) == ((samples >= 300 * 360).sum(), 1)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["em", "ma", "bw"])
def test_recorded_noise_has_no_findings(cli, real, tmp_path, name):
    noise = read_record(real / "nstdb" / name).signal[-216_000:]
    said = cli("analyze", write_signal(tmp_path, "a", noise), "--out", tmp_path / "out").err
    assert "of the recording is noise" in said
    assert len(read_csv(tmp_path / "out/beats.csv")) <= 20
    assert "run" not in {row["kind"] for row in read_csv(tmp_path / "out/episodes.csv")}


@pytest.mark.realdata
def test_real_af_and_paced_beats_of_new_patients(real):
    def analyzed(name):
        analyzer = Analyzer(360, ["MLII", "V1"])
        beats = (
            analyzer.feed(read_record(real / "mitdb" / name).signal[:108_000]) + analyzer.finish()
        )
        return beats, analyzer.episodes

    assert sum(episode.duration_s for episode in analyzed("221")[1] if episode.kind == "AF") > 250
    assert not [
        episode for episode in analyzed("233")[1] if episode.kind == "AF"
    ]  # sinus rhythm with many V
    marks, beats = wfdb.rdann(str(real / "mitdb/217"), "atr", 0, 108_000), analyzed("217")[0]
    paced = marks.sample[np.array(marks.symbol) == "/"]
    labels = [beat.label for beat in beats if np.abs(paced - beat.sample).min() < 54]
    assert len(labels) > 0.98 * len(paced) and labels.count("V") <= 0.05 * len(labels)
