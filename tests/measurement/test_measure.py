"""Measurements of drawn beats whose intervals are known, of real carts' files, and the verdicts."""

import json

import numpy as np
import pytest
from formats import ecg, write_wfdb
from helpers import LEADS, read_csv

import ecgjax
from ecgjax import Record, measure, read_record
from ecgjax._leads import FROM_I_AND_II
from ecgjax.measurement._measure import VALUES
from ecgjax.measurement._waves import global_bounds


def heart(fs=500, rr=0.9, pr=0.16, qrs=0.09, qt=0.4, axis=50):
    """Six limb leads, of waves that begin and end exactly where they are said to."""
    time = (np.arange(10 * fs) / fs + 0.3) % rr - 0.35

    def wave(start, end, shape=np.sin):
        phase = ((time - start) / (end - start)).clip(0, 1)
        return shape(np.pi * phase) ** 1.3

    def triangle(x):
        return 1 - np.abs(2 * x / np.pi - 1)

    waves = {
        60: 0.15 * wave(-pr, 0.1 - pr),
        axis: 1.3 * wave(0.2 * qrs, 0.72 * qrs, triangle)
        - 0.1 * wave(0, 0.22 * qrs)
        - 0.25 * wave(0.7 * qrs, qrs),
        35: 0.35 * wave(qt - 0.18, qt),
    }
    one, two = (
        sum(size * np.cos(np.radians(a - lead)) for a, size in waves.items()) for lead in (0, 60)
    )
    signal = np.column_stack([one, two]) @ np.array(list(FROM_I_AND_II.values())).T
    return Record(
        signal + np.random.default_rng(0).normal(0, 0.004, signal.shape), fs, list(FROM_I_AND_II)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"fs": 128, "rr": 1.2, "qt": 0.46},
        {"fs": 1000, "pr": 0.26, "axis": -45},
        {"qrs": 0.15, "qt": 0.45, "axis": 100},
    ],
)
def test_known_intervals_and_axes(given):
    true, found = (
        {"rr": 0.9, "pr": 0.16, "qrs": 0.09, "qt": 0.4, "axis": 50} | given,
        measure(heart(**given)),
    )
    assert found.heart_rate_bpm == pytest.approx(60 / true["rr"], abs=0.3)
    np.testing.assert_allclose(
        [found.pr_ms, found.qrs_ms, found.qt_ms],
        [1000 * true[k] for k in ("pr", "qrs", "qt")],
        atol=22,
    )
    np.testing.assert_allclose(
        [found.p_axis_deg, found.qrs_axis_deg, found.t_axis_deg], [60, true["axis"], 35], atol=8
    )
    assert found.qtc_bazett_ms == pytest.approx(found.qt_ms / true["rr"] ** 0.5, abs=1)
    assert found.qtc_fridericia_ms == pytest.approx(found.qt_ms / true["rr"] ** (1 / 3), abs=1)
    assert not found.reasons


@pytest.mark.slow
def test_what_cannot_be_measured_has_a_reason():
    one = measure(Record(ecg(diagnosis="Normal")[:, 1:2], 500, ["II"]))
    assert one.reasons.keys() == {"p_axis_deg", "qrs_axis_deg", "t_axis_deg"}
    af = measure(Record(ecg(diagnosis="AF"), 500, LEADS))
    assert af.reasons.keys() == {"pr_ms", "p_axis_deg"}
    short = measure(Record(ecg()[:3], 500, LEADS))
    for found in (one, af, short):
        assert {name for name in VALUES if getattr(found, name) is None} == found.reasons.keys()
    assert len(short.reasons) == len(VALUES)


def test_global_bounds_are_the_fourth_of_twelve():
    bounds = np.random.default_rng(0).permuted(
        np.tile(np.arange(12.0)[:, None, None], (1, 1, 3, 2)), axis=1
    )
    bounds[0, 3:, 0] = np.nan
    np.testing.assert_array_equal(global_bounds(bounds)[0], [[np.nan, np.nan], [3, 8], [3, 8]])


def verdict(signal):
    return {finding.kind: finding.leads for finding in measure(Record(signal, 500, LEADS)).quality}


@pytest.mark.slow
def test_each_fault_is_named_with_its_leads():
    signal, rng = ecg(diagnosis="Normal"), np.random.default_rng(0)
    assert verdict(signal) == {}
    faulty = signal.copy()
    faulty[:, 6], faulty[:, 7] = 0, faulty[:, 7] + rng.normal(0, 0.5, 5000)
    faulty[:, 10] = faulty[:, 10].clip(max=0.45 * faulty[:, 10].max())
    assert verdict(faulty) == {"flat": ("V1",), "noisy": ("V2",), "clipped": ("V5",)}
    assert verdict(signal[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]) == {
        "arms_swapped": tuple(LEADS[:6])
    }
    for factor in (1000, 0.001):
        assert verdict(factor * signal).keys() == {"units"}
    assert "unreadable" in verdict(rng.normal(0, 0.3, signal.shape))


@pytest.mark.slow
def test_noise_gets_no_diagnosis(cli, tmp_path):
    write_wfdb(path := tmp_path / "r.hea", np.random.default_rng(0).normal(0, 0.3, (5000, 12)))
    (answer,) = json.loads(cli("predict", path, "--json").out)
    assert (answer["prediction"], answer["statements"], answer["quality"][0]["kind"]) == (
        "unreadable",
        [],
        "unreadable",
    )
    assert "%" not in cli("predict", path).out
    assert "quality: the recording is unreadable" in cli("inspect", path).out


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    (folder := tmp_path / "in").mkdir()
    write_wfdb(folder / "a.hea", ecg(diagnosis="Normal"))
    write_wfdb(folder / "b.hea", ecg(diagnosis="AF"))
    (found,) = json.loads(
        cli("measure", folder / "a.hea", "--json", "--plot", tmp_path / "a.png").out
    )
    assert ecgjax.measure(read_record(folder / "a")).to_dict().items() <= found.items()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "b: no PR, P axis" in cli("measure", folder).out
    assert "draws one record" in cli.fails("measure", folder, "--plot", tmp_path / "x.png")

    (folder / "c.edf").write_bytes(b"broken")
    assert "c.edf" in cli("measure", folder, "--out", tmp_path / "all.csv", code=2).err
    a, b, c = read_csv(tmp_path / "all.csv")
    assert (float(a["qt_ms"]), b["pr_ms"], c["qt_ms"]) == (found["qt_ms"], "", "")
    assert b["reasons"].startswith("pr_ms: ") and "c.edf" in c["error"]


@pytest.mark.realdata
@pytest.mark.parametrize(
    "name",
    ["devices/mortara.scp", "devices/philips.xml", "formats/muse.xml", "formats/waveform.dcm"],
)
def test_against_four_carts(real, name):
    found = measure(record := read_record(real / name))
    for key in ("pr_ms", "qrs_ms", "qt_ms", "p_axis_deg", "qrs_axis_deg", "t_axis_deg"):
        assert getattr(found, key) == pytest.approx(record.device_measurements[key], abs=25), key
    assert not found.quality
