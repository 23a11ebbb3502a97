"""VF, VT and asystole, and signals that once misled `analyze`."""

import gzip
import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import wfdb
from annotated_beats import NORMAL, WAVES, drawn, write_signal
from helpers import ROOT, read_csv, read_json

from ecgjax import Analyzer, read_record
from ecgjax.holter._arrests import Arrests
from ecgjax.holter._monitor import Monitor
from ecgjax.signal._context import GROUP, Memory, all_in_context
from ecgjax.signal._gaps import without_filler


def analyzed(signal, fs=360):
    analyzer = Analyzer(fs, ["MLII", "V1"][: signal.shape[1]])
    return analyzer.feed(signal) + analyzer.finish(), analyzer


def spans(analyzer, *kinds):
    return [(e.start_s, e.end_s) for e in analyzer.episodes if e.kind in kinds]


def arrest():
    """Sinus rhythm, VT from 20.4 s, flutter from 70 s, asystole from 90 s, and sinus from 110 s."""
    times = np.concatenate([np.arange(0.8, 20.1, 0.8), np.arange(20.4, 69.8, 0.4)])
    times = np.concatenate([times, np.arange(110, 129, 0.8)])
    waves = [WAVES["V"] if 20.2 < time < 70 else NORMAL for time in times]
    signal, clock = drawn(times, waves, 130, 360, np.random.default_rng(0)), np.arange(7200) / 360
    phase = 2 * np.pi * 4.8 * clock + 2 * np.sin(2.1 * clock) + np.sin(5.3 * clock)
    signal[25_200:32_400] += (np.sin(phase) * (0.6 + 0.25 * np.sin(1.7 * clock)))[:, None] * [
        1,
        -0.6,
    ]
    return signal


def test_an_arrest_in_the_files_and_the_report(cli, tmp_path):
    result = cli("analyze", write_signal(tmp_path, "a", arrest()), "--out", out := tmp_path / "o")
    rows = {row["kind"]: row for row in read_csv(out / "episodes.csv")}
    found = [
        [float(rows[k][key]) for key in ("start_s", "end_s")] for k in ("VT", "VF", "asystole")
    ]
    np.testing.assert_allclose(found, [[20.4, 70], [70, 90], [90, 110]], atol=2)
    assert not {"pause", "AF"} & set(rows) and rows["VF"]["rate_bpm"] == ""
    labels = {
        row["label"] for row in read_csv(out / "beats.csv") if 21 < float(row["time_s"]) < 109
    }
    assert labels == {"V"}

    summary = read_json(out / "summary.json")
    assert list(summary["episodes"])[:3] == ["VF", "VT", "asystole"]
    assert summary["analysed_share"] > 0.98 and summary["longest_interval_s"] < 1.5
    assert "possible ventricular fibrillation" in result.err and "electrodes" not in result.err
    assert re.search(r"\n(\w+)  ", result.out)[1] == "Episodes"
    marks = wfdb.rdann(str(out / "a"), "ecgjax")
    assert [note for note in marks.aux_note if note[:1] == "(" and note != "(N"] == [
        *("(VT", "(VF", "(ASYS")
    ]
    assert [symbol for symbol in marks.symbol if symbol in "[]"] == ["[", "]"]
    anchors = re.findall(r'<figure class="strip" id="([^"]+)"', (out / "report.html").read_text())
    assert anchors[:3] == ["VF-1", "VT-1", "asystole-1"]


@pytest.mark.slow
def test_a_stream_is_stored_and_resumed_during_an_arrest():
    signal, monitor = arrest()[:, 0], Monitor()
    whole, analyzer = analyzed(signal[:, None])
    state, beats, episodes = monitor.start(360, "II"), [], {}
    for index, chunk in enumerate(np.split(signal, 13)):
        step = monitor.step(360, "II", state, chunk, last=index == 12)
        state, beats = step.state, beats + step.beats
        episodes |= {(e.kind, e.start_s): e for e in step.episodes if e.kind != "couplet"}
    assert [(b.sample, b.label) for b in beats] == [(b.sample, b.label) for b in whole]
    assert set(episodes.values()) == {e for e in analyzer.episodes if e.kind != "couplet"}

    stored = gzip.decompress((ROOT / "tests/stored/stream_v3/state.gz").read_bytes())  # after 60 s
    step = monitor.step(360, "II", stored, signal[21_600:], last=True)
    found = {e.kind: e.start_s for e in step.episodes}
    np.testing.assert_allclose(
        [found["VT"], found["VF"], found["asystole"]], [20.4, 70, 90], atol=2
    )


@pytest.mark.parametrize("seed", range(5))
def test_vf_and_asystole_do_not_depend_on_the_blocks(seed):
    in_vf, in_gap, beats = (
        np.zeros(900, bool),
        np.zeros(900, bool),
        np.array([5, 15, 400, 500, 890]),
    )
    in_vf[20:100] = in_vf[110:200] = in_gap[540:600] = True
    arrests, after_vf = Arrests(10), []
    edges = [0, *np.unique(np.random.default_rng(seed).integers(1, 900, 3 * seed)), 900]
    for start, end in pairwise(edges):
        inside = beats[(beats >= start) & (beats < end)]
        after_vf += arrests.add(start, inside, in_vf[start:end], in_gap[start:end])
    assert [(e.kind, e.start_s, e.end_s) for e in arrests.found.values()] == [
        ("VF", 2, 20),
        *(("asystole", *span) for span in ((20, 40), (40, 50), (60, 89))),
    ]
    assert after_vf == [False, False, True, False, False]


@pytest.mark.parametrize("seed", range(3))
def test_any_starting_point_gives_the_same_findings(seed):
    rng = np.random.default_rng(seed)
    intervals = np.full(90, 0.8)
    intervals[[30, 45, 60]] = rng.permutation([3, rng.uniform(4, 13), rng.uniform(13, 30)])
    times = np.cumsum(intervals)
    signal = drawn(times, [NORMAL] * 90, times[-1] + 0.5, 360, rng)[:, : 1 + seed % 2]
    pauses = times[[[29, 30], [44, 45], [59, 60]]]
    for start in rng.integers(0, 13 * 360, 4):
        analyzer = analyzed(signal[start:])[1]
        assert not analyzer.gaps
        np.testing.assert_allclose(spans(analyzer, "pause"), pauses - start / 360, atol=0.03)
        long = pauses[np.diff(pauses)[:, 0] >= 6]
        np.testing.assert_allclose(spans(analyzer, "asystole"), long - start / 360, atol=0.03)


@pytest.mark.parametrize(
    ("fast", "is_template_kept", "is_rate_kept"),
    [
        (np.full(300, 0.4), True, True),
        (0.45 * np.exp(np.random.default_rng(0).normal(0, 0.2, 300)), True, False),  # AF
        (np.linspace(0.9, 0.4, 60).tolist() + [0.4] * 240, False, False),  # sinus tachycardia
    ],
)
def test_only_an_abrupt_tachycardia_is_compared_with_what_came_before(
    fast, is_template_kept, is_rate_kept
):
    intervals = np.concatenate([np.full(40, 0.9), fast, np.full(120, 0.7)])
    beats = np.repeat(np.float32([1, 2, 3]), [40, 300, 120]).reshape(-1, 1, 1)
    views, rhythm = all_in_context(intervals.cumsum(), beats, Memory())
    assert views[320, 0, 1] == (1 if is_template_kept else 2)
    assert (rhythm[320, 0] == pytest.approx(2 * np.log(0.9))) == is_rate_kept
    without = all_in_context(intervals.cumsum(), beats)
    np.testing.assert_array_equal(views[-GROUP:], without[0][-GROUP:])  # and then it is forgotten


def test_a_noiseless_or_coarse_baseline_is_no_filler():
    clock = np.arange(3600) / 360
    clean = np.exp(-0.5 * ((clock % 2 - 1) / 0.04) ** 2)[:, None]
    for step in (0.001, 0.02):
        assert np.isfinite(without_filler(np.rint(clean / step) * step, 360)).all()
    held = np.sin(7 * clock)[:, None]
    held[1000:1300], held[2000:2050] = held[1000], 0
    assert np.isnan(without_filler(held, 360)).sum() == 350


@pytest.fixture
def hard(real):
    def run(name):
        record = read_record(real / "hard_signals" / name)
        analyzer = Analyzer(record.fs, record.leads)
        return analyzer.feed(record.signal) + analyzer.finish(), analyzer

    return run


@pytest.mark.realdata
class TestHardSignals:
    @pytest.mark.parametrize(("name", "start_s"), [("r", 27.9), ("earlier_start", 32.9)])
    def test_pause_lost(self, hard, name, start_s):
        longest = max(spans(hard(f"pause_lost/{name}")[1], "pause"), key=np.ptp)
        assert longest == pytest.approx((start_s, start_s + 5.7), abs=0.1)

    def test_standstill(self, hard):
        analyzer = hard("standstill/r")[1]
        np.testing.assert_allclose(
            spans(analyzer, "pause", "asystole"), [[30.1, 60.9]] * 2, atol=0.1
        )
        assert not analyzer.gaps

    def test_sustained_vt(self, hard):
        beats, analyzer = hard("sustained_vt/r")
        labels = [beat.label for beat in beats if beat.time_s > 20.7]
        assert labels[1:] == ["V"] * 141  # the first lies on a step of 1.5 mV, and is missed
        np.testing.assert_allclose(spans(analyzer, "VT", "run"), [[20.8, 80]] * 2, atol=0.5)

    def test_ventricular_flutter(self, hard):
        beats, analyzer = hard("ventricular_flutter/r")
        np.testing.assert_allclose(spans(analyzer, "VF"), [[15.8, 113.7]], atol=1.5)
        assert not [beat for beat in beats if 16 < beat.time_s < 113.5 and beat.label == "N"]

    def test_zero_filled_dropouts(self, hard):
        analyzer = hard("zero_filled_dropouts/r")[1]
        assert not analyzer.episodes and len(analyzer.gaps) == 6

    def test_peaked_t(self, hard):
        assert Counter(beat.label for beat in hard("peaked_t/r")[0]) == {"N": 58}

    def test_same_lead_names(self, hard):
        beats, analyzer = hard("same_lead_names/r")
        assert (len(beats), analyzer.gaps, analyzer.leads) == (74, [], ["ECG", "ECG (2)"])


@pytest.mark.realdata
def test_af_outlasts_lost_packets(cli, real, tmp_path):
    signal = read_record(real / "mitdb/221").signal[:43_200].copy()
    signal[np.arange(len(signal)) % 3600 > 3240] = 0
    cli("analyze", write_signal(tmp_path, "a", signal), "--out", tmp_path / "out")
    summary = read_json(tmp_path / "out/summary.json")
    assert 0.7 < summary["af_burden"] <= 1 and not summary["episodes"]["pause"]["count"]


def test_ectopy_before_a_tachycardia_does_not_make_it_af():
    ectopy = np.random.default_rng(0).choice([0.45, 0.7, 0.95], 40)
    intervals = np.concatenate([ectopy, np.full(200, 0.4)])
    rhythm = all_in_context(intervals.cumsum(), np.ones((240, 1, 1), np.float32), Memory())[1]
    assert np.exp(rhythm[200, 0] / 2) > 0.6
