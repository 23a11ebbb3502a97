"""The classes' signs, measured on the written files as a reader of ECGs would."""

from collections import defaultdict

import numpy as np
import pytest
import scipy.signal
import wfdb
from helpers import CPSC, LEADS, snapshot

from ecgjax import read_record
from ecgjax.simulate._patients import simulate

II, V1, V6 = 1, 6, 11


@pytest.fixture(scope="module")
def measured(simulated):
    """Per class, each record's RR intervals in seconds and its median beat."""
    found = defaultdict(list)
    band = scipy.signal.butter(2, (6, 25), "bandpass", fs=500, output="sos")
    for header in sorted(simulated.glob("*.hea")):
        record = read_record(header)
        energy = np.linalg.norm(scipy.signal.sosfiltfilt(band, record.signal, axis=0), axis=1)
        peaks = scipy.signal.find_peaks(energy, height=0.3 * energy.max(), distance=140)[0]
        peaks = peaks[(peaks > 200) & (peaks < len(energy) - 200)]
        beats = np.array([record.signal[peak - 200 : peak + 200] for peak in peaks])
        beats -= np.median(beats[:, 160:170], axis=1, keepdims=True)  # the PR segment
        found[record.labels[0]].append((np.diff(peaks) / 500, np.median(beats, axis=0), beats))
    return found


def test_files_are_wfdb_with_consistent_limb_leads(simulated):
    for header in sorted(simulated.glob("*.hea"))[:12]:
        stored = wfdb.rdrecord(header.with_suffix(""), physical=False)
        assert (stored.fs, tuple(stored.sig_name)) == (500, LEADS)
        assert np.array_equal(np.mod(stored.checksum, 2**16), stored.calc_checksum())
        one, two, three, avr, avl, avf = stored.dac().T[:6]
        derived = [two - one, -(one + two) / 2, (one - three) / 2, (two + three) / 2]
        np.testing.assert_allclose([three, avr, avl, avf], derived, atol=0.0016)


def test_rhythm(measured):
    assert set(measured) == set(CPSC)
    for name in ("Normal", "I-AVB", "RBBB", "STD", "STE"):
        assert all(rr.min() > 0.88 * np.median(rr) for rr, *_ in measured[name])
    assert all(np.median(np.abs(np.diff(rr))) > 0.07 * rr.mean() for rr, *_ in measured["AF"])
    for name in ("PAC", "PVC"):
        assert all(rr.min() < 0.85 * np.median(rr) for rr, *_ in measured[name])


def test_only_ventricular_beats_change_shape(measured):
    def oddest(name):
        return [
            np.abs(beats - beat)[:, 180:260].mean((1, 2)).max() for _, beat, beats in measured[name]
        ]

    assert min(oddest("PVC")) > 2 * max(oddest("PAC"))


def test_pr_interval(measured):
    def p_to_r_s(name):
        slow = [
            (rr, beat) for rr, beat, _ in measured[name] if rr.mean() > 0.8
        ]  # T is out of the way
        return [(200 - 30 - beat[30:165, II].argmax()) / 500 for _, beat in slow]

    assert max(p_to_r_s("Normal")) < 0.2 < min(p_to_r_s("I-AVB"))


def test_bundle_branch_blocks(measured):
    for _, beat, _ in measured["RBBB"]:  # a late R' in V1 and a wide S in V6
        assert beat[225:240, V1].mean() > 0.2
        assert beat[225:240, V6].mean() < -0.1

    def troughs_s(name):
        leads = [beat[:, V1] - np.median(beat[:, V1]) for _, beat, _ in measured[name]]
        return [np.sum(lead < 0.4 * lead.min()) / 500 for lead in leads]

    assert min(troughs_s("LBBB")) > 0.09  # a broad QS in V1
    assert max(troughs_s("Normal")) < 0.06


def test_st_segments(measured):
    def levels(name):
        return np.array([beat[238:248].mean(axis=0) for _, beat, _ in measured[name]])

    assert np.abs(levels("Normal")).max() < 0.06
    assert levels("STD")[:, V6].max() < -0.08
    assert levels("STE").max(axis=1).min() > 0.15


def test_a_seed_fixes_the_patients_and_some_come_back(simulated, tmp_path):
    simulate(tmp_path, 3)
    assert all(data == (simulated / p.name).read_bytes() for p, data in snapshot(tmp_path).items())
    patients = [read_record(header).patient for header in simulated.glob("*.hea")]
    assert len(set(patients)) == 63 < len(patients)
