"""Records that once got a confident wrong answer from `predict` or `measure`."""

import json
from dataclasses import replace

import numpy as np
import pytest

import ecgjax
from ecgjax import measure, read_record
from ecgjax.config._card import Card
from ecgjax.inference._withholding import voided_classes, voiding_faults
from ecgjax.inference._wording import answer_in_words
from ecgjax.measurement._quality import examine

pytestmark = [pytest.mark.realdata, pytest.mark.slow]

NORMAL, RHYTHM_ONLY, NOTHING = ["NORM", "SR"], ["SR"], []


@pytest.fixture(scope="module")
def model():
    return ecgjax.load("ptbxl")


@pytest.fixture(scope="module")
def hard(real):
    return lambda case: read_record(real / "hard_signals" / (case if "/" in case else f"{case}/r"))


def kinds(measured):
    return [finding.kind for finding in measured.quality]


@pytest.mark.parametrize(
    ("case", "warning", "classes", "acceptable"),
    [
        ("ventricular_flutter_strip", "ventricular rhythm", NOTHING, True),
        ("z_scored", "normalised", RHYTHM_ONLY, False),
        ("all_leads_negated", "polarity", RHYTHM_ONLY, False),
        ("child", "learnt from adults", NOTHING, True),
        ("rate_25_hz", "too low", NOTHING, False),
        ("wrong_rate", "check the sampling rate", NOTHING, False),
        ("zero_padded/to20s", "padding", ["NDT", "AFIB", "STTC"], True),
        ("zero_padded/to30s", "padding", ["NDT", "AFIB", "STTC"], True),
        ("paper_3x4_with_strip", "3 x 4", ["LVH", "VCLVH", "SR", "HYP"], True),
        ("paper_3x4_no_strip", "3 x 4", NORMAL, True),
        ("paper_3x4_side_by_side", "3 x 4", NORMAL, True),
        ("paper_6x2", "6 x 2", NORMAL, True),
    ],
)
def test_predict(model, hard, case, warning, classes, acceptable):
    answer = model.answer(hard(case))
    assert (answer["classes"], answer["acceptable"]) == (classes, acceptable)
    assert len(answer["warnings"]) == 1 and warning in answer["warnings"][0]
    assert answer["probabilities"].keys() == set(model.classes) - set(answer["withheld"])
    text = answer_in_words(answer | {"file": case}, model._answerer.card)
    assert ("%" in text, "not acceptable" in text) == (bool(classes), not acceptable)


@pytest.mark.parametrize(
    ("case", "found", "value", "reason"),
    [
        ("ventricular_flutter_strip", "ventricular", "pr_ms", "ventricular"),
        ("absent_p", None, "pr_ms", "no P wave"),
        ("absent_p", None, "p_axis_deg", "no P wave"),
        ("af_with_pr", None, "pr_ms", "no P wave"),
        ("rate_310", "too_fast", "heart_rate_bpm", ""),
        ("short_2_4_s", "short", "heart_rate_bpm", "shorter than 2.5 s"),
        ("wrong_rate", "wrong_rate", "qt_ms", "sampling rate"),
        ("all_leads_negated", "negated", "qrs_axis_deg", "polarity"),
    ],
)
def test_measure_withholds(hard, case, found, value, reason):
    measured = measure(hard(case))
    assert getattr(measured, value) is None and reason in measured.reasons[value]
    assert found in kinds(measured) if found else not measured.quality


@pytest.mark.parametrize(
    ("case", "found", "right", "within"),
    [
        ("hum_axes", "hum", {"p_axis_deg": 43, "qrs_axis_deg": -9, "t_axis_deg": 45}, 20),
        ("paper_6x2", "printout", {"p_axis_deg": 39, "qrs_axis_deg": 35, "t_axis_deg": 37}, 25),
        ("settling_start", "settling", {"heart_rate_bpm": 74, "pr_ms": 155, "qt_ms": 392}, 4),
    ],
)
def test_measure_repairs(hard, case, found, right, within):
    measured = measure(hard(case))
    assert {name: getattr(measured, name) for name in right} == pytest.approx(right, abs=within)
    assert (kinds(measured), measured.acceptable) == ([found], True)


@pytest.mark.parametrize("factor", [2, 0.2])
def test_other_wrong_rates(hard, factor):
    record = hard("wrong_rate")
    assert "wrong_rate" in kinds(measure(replace(record, fs=2 * factor * record.fs)))


def test_a_users_model_is_silenced_only_by_a_rhythm_that_it_has_no_class_for(hard):
    flutter, scaled = examine(hard("ventricular_flutter_strip")), examine(hard("z_scored"))
    for classes, voided in ((["Normal", "AF"], ["Normal", "AF"]), (["Normal", "VT"], [])):
        card = Card(title="own", classes=dict.fromkeys(classes, ()))
        assert voided_classes(card, voiding_faults(card, flutter)) == voided
        assert voiding_faults(card, scaled) == []


def test_the_verdict_agrees_with_the_graders(real):
    """On a sample of the half that the thresholds were not chosen on."""
    records = [read_record(path) for path in sorted((real / "cinc2011").glob("*.hea"))[1::14]]
    agreed = [examine(x).is_acceptable == (x.labels == ("acceptable",)) for x in records]
    assert np.mean(agreed) > 0.85


def test_the_command(cli, real):
    (row,) = json.loads(cli("measure", real / "hard_signals/z_scored/r.hea", "--json").out)
    assert (row["acceptable"], row["quality"][0]["kind"]) == (False, "normalised")
