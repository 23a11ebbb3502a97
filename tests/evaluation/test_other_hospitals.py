"""Another database's classes, subgroups, the Challenge's files, and scoring later."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import CPSC, read_csv, read_json, snapshot
from sklearn.metrics import accuracy_score, f1_score, roc_auc_score

import ecgjax
from ecgjax.config._card import Card, Statement
from ecgjax.config._recipes import load_card
from ecgjax.evaluation._matching import match

WORDS = dict(
    zip(
        CPSC,
        ["well", "fib", "block", "left", "right", "early_a", "early_v", "down", "up"],
        strict=True,
    )
)


@pytest.fixture(scope="module")
def hidden(tmp_path_factory, unseen):
    """The unseen patients without their labels and with one copy, and a table of those."""
    folder, rows = tmp_path_factory.mktemp("hidden"), []
    for index, path in enumerate(sorted(unseen.glob("*.hea")) * 2):
        record = ecgjax.read_record(path)
        if record.name not in {row[0] for row in rows} or path.stem.endswith("01a"):
            name = record.name + "x" * (record.name in {row[0] for row in rows})
            np.savez(folder / name, signal=record.signal, fs=500, units="mV", leads=record.leads)
            person = record.patient if "x" not in name else "", record.age, record.sex
            rows.append(
                (name, record.labels[0], *person, ["=north", "south", ""][index % 3], index)
            )
    table = pd.DataFrame(rows, columns=["record", "label", "patient", "age", "sex", "site", "kg"])
    return folder, table


def saved(table, path):
    table.to_csv(path, index=False)
    return path


@pytest.mark.realdata
def test_ptbxl_statements_have_the_codes_that_the_challenge_gave_its_copies(real):
    card, folder = load_card("ptbxl_statements"), real / "cinc2021/scoring"
    scored, others = (
        read_csv(folder / f"dx_mapping_{kind}.csv") for kind in ("scored", "unscored")
    )
    meanings = {row["SNOMEDCTCode"]: row["Dx"] for row in (*scored, *others)}
    ours = {code for codes in card.snomed.values() for code in codes}
    assert ours <= meanings.keys()
    lacking = [
        row["Dx"] for row in scored if int(row["PTB_XL"]) and row["SNOMEDCTCode"] not in ours
    ]
    assert lacking == ["left axis deviation", "right axis deviation"]  # which are no statements
    coded = [name for name in card.classes if card.codes_of(name)]
    assert (
        sum(card.text_of(n).lower() == meanings[card.codes_of(n)[0]].lower() for n in coded) >= 20
    )


@pytest.mark.slow
@pytest.mark.realdata
def test_the_shipped_model_is_scored_in_each_databases_own_classes(cli, real, tmp_path):
    flags = "--data", real / "cpsc2018", "--card", "cpsc2018", "--out", tmp_path
    assert cli("evaluate", "ptbxl", *flags).out.startswith("120 records predicted, 120 scored")
    metrics, rows = read_json(tmp_path / "metrics.json"), pd.read_csv(tmp_path / "predictions.csv")
    assert tuple(metrics["per_class"]) == CPSC
    assert metrics["matching"]["matched"]["RBBB"] == ["CRBBB"]
    assert "IMI" in metrics["matching"]["not_in_card"]
    truth = rows.truth.str.split(";")
    right = [answer in labels for answer, labels in zip(rows.prediction, truth, strict=True)]
    assert metrics["accuracy"] == pytest.approx(np.mean(right))
    assert metrics["accuracy"] > 0.55
    auc = roc_auc_score([("AF" in labels) for labels in truth], rows.AF)
    assert metrics["per_class"]["AF"]["auc"] == pytest.approx(auc)

    rhythms = ecgjax.evaluate("ptbxl", real / "chapman", card="chapman").metrics["per_class"]
    assert list(rhythms) == ["AFIB", "GSVT", "SB", "SR"]
    assert min(scores["auc"] for scores in rhythms.values()) > 0.9

    result = ecgjax.evaluate("ptbxl", real / "cinc2021", card="cinc2021")
    assert any("scores are too high" in text and "HR" in text for text in result.warnings)
    assert "LAD" in result.metrics["matching"]["cannot_answer"]
    assert result.metrics["per_class"]["LAD"]["sensitivity"] in (0, None)
    for name in result.metrics["matching"]["never_labelled"]:
        assert result.metrics["per_class"][name]["f1"] is None


def test_one_answer_is_the_finding_that_is_furthest_above_its_threshold():
    ours = Card(
        title="a",
        multilabel=True,
        classes={"SR": ["426783006"], "X": ["164889003"], "Y": [], "Z": []},
    )
    classes = {"Normal": ["426783006"], "AF": ["164889003"], "Y": [], "Other": []}
    matching = match(ours, Card(title="b", classes=classes, only_alone=["Normal"]), None)
    assert matching.describe()["cannot_answer"] == ["Other"]
    assert matching.describe()["not_in_card"] == ["Z"]
    members = np.array([[[0.99, 0.1, 0.01, 1], [0.99, 0.6, 0.3, 0], [0.01, 0.4, 0.01, 0]]])
    thresholds, shown = np.array([[0.5, 0.5, 0.1, 0.5]]), np.ones((3, 4), bool)
    found = matching.answers(members, "mean", thresholds, shown)
    assert found.chosen.argmax(axis=1).tolist() == [0, 2, 1]
    np.testing.assert_allclose(found.probabilities[1], [0.99 * 0.4, 0.6, 0.3, 0])
    # A normal statement gives way just so, in a class that may have company.
    worded = ours.model_copy(update={"statements": {"SR": Statement(text="sinus", normal=True)}})
    rhythms = match(worded, Card(title="c", classes=classes), None)
    assert (rhythms.answers(members, "mean", thresholds, shown).chosen == found.chosen).all()
    shown[:, 2] = False
    assert matching.answers(members, "vote", thresholds, shown).chosen[1].argmax() == 1


def test_a_label_map_gives_what_the_runs_own_names_do(cli, runs, hidden, tmp_path):
    folder, table = hidden
    plain = ecgjax.evaluate(runs[0], folder, reference=saved(table, tmp_path / "plain.csv")).metrics
    theirs = saved(table.assign(label=table.label.map(WORDS)), tmp_path / "theirs.csv")
    pairs = tmp_path / "map.csv"
    pairs.write_text("\ufefftheirs;ours\r\n" + "".join(f"{b};{a}\r\n" for a, b in WORDS.items()))
    for card, names in ((None, dict(zip(CPSC, CPSC, strict=True))), ("custom", WORDS)):
        found = ecgjax.evaluate(
            runs[0], folder, reference=theirs, label_map=pairs, card=card
        ).metrics
        assert found["accuracy"] == plain["accuracy"]
        for name, scores in plain["per_class"].items():
            assert found["per_class"][names[name]]["auc"] == pytest.approx(scores["auc"])

    flags = "evaluate", runs[0], "--data", folder, "--reference", theirs, "--out", tmp_path / "out"
    assert "pair them in a --label-map" in cli.fails(*flags, "--card", "custom")
    pairs.write_text("Our map\n,Data,note,Run\n,fib,,AF\n,left,wide,LBBB\n")
    left_out = int((~table.label.isin(["AF", "LBBB"])).sum())
    line = cli(*flags, "--label-map", pairs).out.splitlines()[0]
    assert line.endswith(f"Left out of the scores: {left_out} with none of the card's classes")
    pairs.write_text("run,data\nAFF,fib\n")
    assert "line 2: the run has no class AFF; did you mean 'AF'" in cli.fails(
        *flags, "--label-map", pairs
    )


def test_subgroups_have_the_scores_of_their_own_records(cli, runs, hidden, tmp_path):
    folder, table = hidden
    flags = (
        "--data",
        folder,
        "--reference",
        saved(table, tmp_path / "t.csv"),
        "--out",
        tmp_path / "o",
    )
    out = cli("evaluate", runs[0], *flags, *(f"--by={x}" for x in ("sex", "age", "Site", "kg"))).out
    groups = read_json(tmp_path / "o/metrics.json")["subgroups"]
    rows = pd.read_csv(tmp_path / "o/predictions.csv").merge(table[["record", "site"]])
    assert list(rows)[-5:-1] == ["truth", "patient", "age", "sex"]
    parts = {
        ("sex", "female"): rows.sex == "female",
        ("age", "60 to 79"): rows.age.between(60, 79),
        ("Site", "=north"): rows.site == "=north",
        ("Site", "unknown"): rows.site == "",
    }
    for (title, label), inside in parts.items():
        scores, part = groups[title][label], rows[inside]
        assert scores["n"] == len(part) >= scores["patients"]
        assert scores["accuracy"] == pytest.approx(accuracy_score(part.truth, part.prediction))
        assert scores["macro_f1"] == pytest.approx(
            f1_score(part.truth, part.prediction, average="macro")
        )
    assert len(groups["kg"]) == 4
    assert "By Site" in out
    assert "did you mean 'site'" in cli.fails("evaluate", runs[0], *flags, "--by=sight")


@pytest.mark.parametrize("more", [["--combine=vote"], ["--card=cinc2021"]])
def test_scoring_later_gives_the_numbers_of_scoring_at_once(cli, runs, hidden, tmp_path, more):
    (folder, table), once, later = hidden, tmp_path / "once", tmp_path / "later"
    if "card" in more[0]:
        table = table.assign(label=table.label.map(lambda x: load_card("cpsc2018").classes[x][0]))
    table = table.drop(columns=["age", "sex"])  # which the model would take as input
    table = pd.concat([table.iloc[1:], table.iloc[:1].assign(record="absent")])
    labels = "--reference", saved(table, tmp_path / "t.csv"), "--by=site"
    flags = "evaluate", *runs[:2], "--data", folder, "--challenge", *more
    first = cli(*flags, *labels, "--out", once).out.splitlines()[0]
    assert first.endswith("1 without a label, 1 missing or unreadable")
    assert "None is scored" in cli(*flags, "--out", later).out
    files = snapshot(later / "challenge")
    assert cli("score", later, *labels).out.splitlines()[0] == first
    assert read_json(later / "metrics.json") == read_json(once / "metrics.json")
    assert read_csv(later / "predictions.csv") == read_csv(once / "predictions.csv")
    assert snapshot(later / "challenge") == files

    row = read_csv(once / "predictions.csv")[3]
    name, codes, answers, probabilities = (
        line.split(",") for line in (once / f"challenge/{row['record']}.csv").read_text().split()
    )
    assert {"164909002", "427172004"} <= set(codes)  # of LBBB and PVC, in both years
    assert name == [f"#{row['record']}"]
    assert float(probabilities[codes.index("164889003")]) == float(row["AF"])
    assert answers[codes.index("164889003")] == str(int(row["prediction"] == "AF"))

    if "card" not in more[0]:  # anyone's files, with nothing beside them
        bare = shutil.copytree(once / "challenge", tmp_path / "bare")
        cli("score", bare, *labels, "--card=cpsc2018")
        ours, theirs = (read_json(folder / "metrics.json") for folder in (once, bare / "scores"))
        assert (theirs["confusion"], theirs["macro_auc"]) == (ours["confusion"], ours["macro_auc"])
        (bare / "odd.csv").write_text("#odd\n164889003,270492004\n1\n0.5,0.5\n")
        assert "odd.csv: is not a Challenge's output" in cli.fails("score", bare, *labels)
    cli(*flags[:-2], "--out", once)
    assert not list((once / "challenge").iterdir())
