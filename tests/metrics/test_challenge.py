"""The CinC 2021 score."""

import numpy as np
import pytest
from helpers import read_csv

from ecgjax import EcgjaxError, read_record
from ecgjax.config._card import Card
from ecgjax.config._recipes import load_card
from ecgjax.data._classes import LabelMap, membership
from ecgjax.metrics._challenge import ChallengeScore, read_weights

NORMAL, AF, RBBB = "426783006", "164889003", "713427006|59118001"
TABLE = f",{NORMAL},{AF},{RBBB}\n{NORMAL},1,0.2,0.4\n{AF},0.3,1,0.5\n{RBBB},0.4,0.6,1\n"


def score(weights, card, labels, chosen):
    return ChallengeScore(weights, card, labels, np.array(chosen, bool))(np.ones((1, len(labels))))[
        "score"
    ][0]


def test_it_is_worked_by_hand_and_counts_what_the_model_cannot_answer(tmp_path):
    (tmp_path / "w.csv").write_text(TABLE)
    card = Card(title="", classes={"Sinus": [NORMAL], "AF": [AF]}, multilabel=True)
    labels = [["af", "59118001"], [NORMAL], ["55930002"]]
    ours = (1 + 0.6) / 2 + (1 + 0.2) / 2
    perfect, always_normal = (1 + 0.5 + 0.6 + 1) / 2 + 1, (0.3 + 0.4) / 3 + 1
    assert score(
        read_weights(tmp_path / "w.csv"), card, labels, [[0, 1], [1, 1], [0, 1]]
    ) == pytest.approx((ours - always_normal) / (perfect - always_normal))


@pytest.mark.parametrize(
    "text", ["", "a,b\n1,2\n", TABLE.replace("0.5", "x"), TABLE.replace(NORMAL, "1"), TABLE[:-5]]
)
def test_another_table_is_refused(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(EcgjaxError, match=r"w\.csv: not the Challenge's table"):
        read_weights(tmp_path / "w.csv")


@pytest.mark.realdata
def test_perfect_answers_score_1_and_always_normal_0(real):
    weights, card = read_weights(real / "cinc2021/scoring/weights.csv"), load_card("cinc2021")
    labels = [read_record(path).labels for path in sorted((real / "cinc2021").glob("*.hea"))]
    perfect = membership(list(map(LabelMap(card), labels)), 26)
    normal = [[name == "NSR" for name in card.classes]] * 50
    assert score(weights, card, labels, perfect) == pytest.approx(1)
    assert score(weights, card, labels, normal) == 0
    assert 0 < score(weights, card, labels, perfect | normal) < 1

    official = {
        row["SNOMEDCTCode"] for row in read_csv(real / "cinc2021/scoring/dx_mapping_scored.csv")
    }
    assert {code for codes in card.classes.values() for code in codes} == official
    assert [{weights.columns[code] for code in codes} for codes in card.classes.values()] == [
        {index} for index in range(26)
    ]


def test_the_table_of_2020_has_its_three_pairs_merged(tmp_path):
    pairs = [("713427006", "59118001"), ("284470004", "63593006"), ("427172004", "17338001")]
    codes = ["426783006", *(code for pair in pairs for code in pair)]
    credit = np.where(np.eye(7), 1, 0.25)
    lines = [
        ["", *codes],
        *([code, *map(str, row)] for code, row in zip(codes, credit, strict=True)),
    ]
    (tmp_path / "weights.csv").write_text("\n".join(map(",".join, lines)))
    card = load_card("cinc2020")
    chosen = np.array([[code in card.codes_of(name) for name in card.classes] for code in codes])
    score = ChallengeScore(read_weights(tmp_path / "weights.csv"), card, np.c_[codes], chosen)
    assert score(np.ones((1, 7)))["score"] == pytest.approx([1])
