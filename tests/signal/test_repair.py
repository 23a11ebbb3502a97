"""Each repair gives back the sound record, and each check names its fault and no other."""

import numpy as np
import pytest
from formats import ecg
from helpers import LEADS

from ecgjax import Record
from ecgjax.io._plausibility import record_warnings
from ecgjax.signal._checks import doubts, rate_doubts, rough_beat
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._printouts import as_printout
from ecgjax.signal._qrs import find_qrs, qrs_envelope
from ecgjax.signal._repair import repair

FS = 250
SOUND = ecg(fs=FS, diagnosis="Normal").astype(np.float32)
TIMES = np.arange(len(SOUND))[:, None] / FS


def repaired(signal, fs=FS):
    result = repair(Record(signal, fs, LEADS))
    return result, [finding.kind for finding in result.findings]


def error(signal, sound):
    """The RMS difference in mV, without the baseline."""
    return band_pass(signal - sound, FS, (0.5, 40)).std()


def test_a_sound_record_is_left_alone():
    record = Record(SOUND, FS, LEADS)
    assert repair(record).for_model()[0] is record
    assert doubts(record, record, beat := rough_beat(record)) == rate_doubts(beat, ()) == []


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_padding_is_cut_off(filler):
    result, kinds = repaired(np.pad(SOUND, ((300, 5000), (0, 0)), constant_values=filler))
    assert (kinds, result.start) == (["padded"], 300)
    np.testing.assert_array_equal(result.record.signal, SOUND)


def test_lost_samples_are_no_pause():
    result, kinds = repaired(SOUND * ((TIMES < 4) | (TIMES > 5.5)))
    closed, places = result.for_model()
    intervals, sound = (np.diff(find_qrs(qrs_envelope(x, FS), FS)) for x in (closed.signal, SOUND))
    assert kinds == ["gaps"] and set(intervals) <= {x + d for x in sound for d in (-1, 0, 1)}
    assert error(closed.signal, SOUND[places]) < 0.02


@pytest.mark.parametrize(("hz", "fs"), [(50.2, 250), (59.8, 500), (60, 100), (50.02, 100)])
def test_hum_is_subtracted_even_as_an_alias(hz, fs):
    sound = resample(SOUND, FS, fs)
    hum = 0.3 * np.sin(2 * np.pi * hz * np.arange(len(sound))[:, None] / fs + np.arange(12) + 1)
    result, kinds = repaired(sound + hum, fs)
    assert kinds == ["hum"] and (result.record.signal - sound).std() < 0.015


@pytest.mark.parametrize(
    "offset", [60 * np.exp(-2 * TIMES), (-9e3 * np.exp(-4 * TIMES)).clip(-300)]
)
def test_a_settling_start_is_removed(offset):
    result, kinds = repaired(SOUND + offset)
    assert kinds == ["settling"] and result.record.duration_s > 6
    assert error(result.record.signal, SOUND[result.start :]) < 0.03


@pytest.mark.parametrize(
    ("columns", "has_strip", "blank"),
    [(4, True, 0), (4, False, np.nan), (2, False, 0), (4, False, None)],
)
def test_a_printout_is_completed(columns, has_strip, blank):
    shown = as_printout(SOUND, LEADS, columns, has_strip)
    if blank is None:
        signal = np.column_stack([lead[np.isfinite(lead)] for lead in shown.T])
    else:
        signal = np.where(np.isnan(shown), blank, shown)
    result, kinds = repaired(signal)
    assert (kinds, result.findings[0].detail) == (["printout"], f"{12 // columns} x {columns}")
    assert record_warnings(signal, LEADS, FS) == []
    assert error(result.record.signal, SOUND) < 0.7 * error(np.nan_to_num(shown), SOUND)


def test_leads_that_are_misnamed_or_come_off_are_no_printout():
    misnamed, loose = SOUND[: FS * 5 // 2, [0, 1, 2, 3, 5, 4, *range(6, 12)]], SOUND.copy()
    loose[len(loose) // 2 :, 6:] = 0
    assert repaired(misnamed)[1] == repaired(loose)[1] == []
    assert "contradict" in record_warnings(misnamed, LEADS, FS)[0]


@pytest.mark.parametrize(
    ("signal", "kind"),
    [
        ((SOUND - SOUND.mean()) / SOUND.std(), "normalised"),
        (((SOUND - SOUND.mean(axis=0)) / SOUND.std(axis=0))[:2000], "normalised"),
        ((SOUND - SOUND.min()) / np.ptp(SOUND), "normalised"),
        (SOUND / np.abs(SOUND).max(axis=0), "normalised"),
        (-SOUND, "negated"),
        (SOUND[:600], "short"),
        ((3 * SOUND).clip(-1, 1), None),
        (SOUND[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11], None),
    ],
)
def test_what_cannot_be_repaired_is_named(signal, kind):
    record = Record(signal, FS, LEADS)
    assert [x.kind for x in doubts(record, record, rough_beat(record))] == [kind] * bool(kind)
