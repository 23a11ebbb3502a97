"""A cohort table gives the same study however it was saved, or an error that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from cohorts import STUDY, TARGETS, cohort_table

from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_recipe
from ecgjax.io.labels._columns import Column, read_dates, read_flags, read_numbers
from ecgjax.tasks._setup import set_up

TABLE = cohort_table()
BY_DATES = {"targets": TARGETS | {"death": TARGETS["death"] | {"time": ["recorded", "last_seen"]}}}


def opened(cohort, folder, table=TABLE, save=None, changes=()):
    """The study's set-up with that table, in a folder that has only the records."""
    (save or (lambda x, path: x.to_csv(path, index=False)))(table, path := folder / "cohort.csv")
    settings = STUDY | {"data.reference": str(path), **dict(changes)}
    return set_up(*load_recipe(str(cohort.recipe), settings), [cohort.bare])


def facts(setup):
    """The split, and all that the network learns from."""
    labels = setup.task.labels(setup.dataset.truth(setup.division.labelled), setup.config.train)
    return [m.id for m in setup.division.parts.test], np.hstack([*labels.values()])


def words(yes, no):
    return lambda t: t.assign(lvsd=t.lvsd.map({1: yes, 0: no}), death=t.death.map({1: yes, 0: no}))


def dates(form):
    columns = ("recorded", "last_seen")
    return lambda t: t.assign(**{x: pd.to_datetime(t[x]).dt.strftime(form) for x in columns})


def as_workbook(table, path):
    table.to_excel(path.with_suffix(".xlsx"), index=False)
    path.with_suffix(".xlsx").rename(path)


def csv(**options):
    return lambda table, path: table.to_csv(path, **{"index": False} | options)


SAVINGS = {
    "yes and no": (words("Yes", "no "), None),
    "TRUE and FALSE": (words("TRUE", "FALSE"), csv(na_rep="NA", quoting=2)),
    "floats": (words(1.0, 0.0), csv(index=True, na_rep="NaN")),
    "German Excel": (
        lambda t: dates("%d.%m.%Y")(words("WAHR", "FALSCH")(t)),
        csv(sep=";", decimal=",", na_rep="#NV", encoding="cp1252", lineterminator="\r\n"),
    ),
    "US Excel": (dates("%-m/%-d/%Y 0:00"), csv(encoding="utf-8-sig", na_rep="#N/A")),
    "British": (dates("%d/%m/%Y"), csv(sep="\t", encoding="utf-16")),
    "SAS": (dates("%d%b%Y"), csv(na_rep=".")),
    "a workbook": (words(True, False), as_workbook),
    "other titles and order": (
        lambda t: t.rename(columns={"patient": "MRN", "record": "ECG file"}).rename(
            columns=str.upper
        )[::-1],
        None,
    ),
    "other spellings": (
        lambda t: t.assign(device=t.device.where(t.age % 2 == 0, t.device.str.lower() + " ")),
        None,
    ),
}


@pytest.fixture(scope="module")
def plain(cohort, tmp_path_factory):
    return facts(opened(cohort, tmp_path_factory.mktemp("plain")))


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_that_was_saved_again_gives_the_same_study(cohort, plain, tmp_path, saving):
    change, save = SAVINGS[saving]
    test, labels = facts(opened(cohort, tmp_path, change(TABLE), save, BY_DATES))
    assert test == plain[0]
    np.testing.assert_allclose(labels, plain[1], atol=1e-5)


def with_cell(column, text):
    table = TABLE.astype({column: object})
    table.loc[5, column] = text
    return table


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (with_cell("years", -0.5), {}, "cohort.csv: line 7 has '-0.5' under years; a time cannot"),
        (with_cell("last_seen", "2001-01-01"), BY_DATES, "under last_seen; that is before"),
        (with_cell("lvsd", "maybe"), {}, "line 7 has 'maybe' under lvsd; write yes or no"),
        (with_cell("death", 2), {}, "line 7 has '2' under death"),
        (with_cell("ef", "55-60"), {}, "line 7 has '55-60' under ef; write a number"),
        (with_cell("creatinine", "<0.5"), {}, "line 7 has '<0.5' under creatinine"),
        (with_cell("creatinine", "01.Feb"), {}, "line 7 has '01.Feb' under creatinine"),
        (dates("%m/%d/%y")(TABLE), BY_DATES, "its year has only two digits"),
        (with_cell("recorded", 43466), BY_DATES, "'43466' under recorded; that is no date"),
        (TABLE.rename(columns={"lvsd": "lv_sd"}), {}, "for targets.lvsd; did you mean 'lv_sd'?"),
        (TABLE.drop(columns="device"), {}, "has no column 'device' for covariates.columns"),
        (pd.concat([TABLE, TABLE.ef], axis=1), {}, "has 2 columns titled ef"),
        (pd.concat([TABLE, with_cell("ef", 1)[5:6]]), {}, "line 482 gives r5 other details"),
        (TABLE.assign(years=TABLE.years / 12), {}, "death is followed for at most 0.7"),
        (TABLE.assign(years=TABLE.years * 1e4), {}, "death has no event by 5"),
        (TABLE.assign(lvsd=0), {}, "lvsd has no two different values"),
        (TABLE, {"covariates.columns": ["recorded"]}, "not a date"),
        (TABLE, {"covariates.columns": ["Years"]}, "Years is both predicted and a covariate"),
        (TABLE, {"split": {"column": "site", "test_values": ["b", "C"]}}, "has 'C' under site"),
        (TABLE, {"split": {"column": "recorded", "test_from": "2031"}}, "no record to test on"),
        (TABLE, {"targets": {"ef": "class"}}, 'for a measurement, write "number"'),
        (TABLE, {"train.balance": True}, "train.balance"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_fault_is_named(cohort, tmp_path, table, changes, message):
    with pytest.raises(EcgjaxError, match=re.escape(message)):
        opened(cohort, tmp_path, table, None, changes)


def column(*texts):
    return Column("x", texts, lambda row: f"line {row}")


def test_a_column_is_read_as_a_whole():
    assert read_numbers(column("950", "1,234", "12")) == [950, 1234, 12]
    assert read_numbers(column("0,95", "1,234", "12 %")) == [0.95, 1.234, 12]
    assert read_numbers(column("1.234,5", "2 000", "1.200")) == [1234.5, 2000, 1200]
    assert read_numbers(column("1.234", "7.125", "1E-3")) == [1.234, 7.125, 0.001]
    assert read_flags(column("+", "-")) == [1, 0]
    assert read_flags(column("2", "1", "2.0"), positive="2") == [1, 0, 1]
    assert str(read_dates(column("03/04/2019"), column("13/04/2019"))[0][0]) == "2019-04-03"
    with pytest.raises(EcgjaxError, match="the day cannot be told from the month"):
        read_dates(column("03/04/2019", "05/06/2019"))
    with pytest.raises(EcgjaxError, match="if that point marks thousands"):
        read_numbers(column("950", "1.234"))


def test_doubtful_cells_are_reported(cohort, tmp_path):
    table = with_cell("years", None).assign(ef=TABLE.ef.fillna(-999)).drop(columns="patient")
    notes = " ".join(opened(cohort, tmp_path, table).division.notes)
    assert "line 7, and 0 more, have only one of death and its time" in notes
    assert "ef has -999, which is read as a number" in notes
    assert "no record names its patient" in notes


@pytest.mark.parametrize(
    ("split", "is_test"),
    [
        ({"column": "device", "test_values": ["philips"]}, TABLE.device == "Philips"),
        ({"column": "recorded", "test_from": "2019-01-01"}, TABLE.recorded.astype(str) >= "2019"),
        ({"column": "creatinine", "test_from": 1.2}, TABLE.creatinine >= 1.2),
    ],
)
def test_a_split_by_a_column_keeps_test_patients_out_of_training(cohort, tmp_path, split, is_test):
    parts, left_out, notes, *_ = opened(cohort, tmp_path, changes={"split": split}).division
    assert [m.id for m in parts.test] == [*TABLE.record[is_test]]
    is_blank, is_theirs = TABLE[split["column"]].isna(), TABLE.patient.isin(TABLE.patient[is_test])
    used = {m.id for m in (*parts.train, *parts.validation)}
    assert used == {*TABLE.record[~is_theirs & ~is_blank]}
    assert {item.record for item in left_out} == {*TABLE.record[(is_theirs & ~is_test) | is_blank]}
    assert (
        f"{(is_theirs & ~is_test & ~is_blank).sum()} record(s) are kept out of training" in notes[0]
    )


def test_covariates_are_scaled_on_training_records_and_never_repeat_a_target(cohort, tmp_path):
    table = TABLE.assign(simpson=TABLE.ef / 100, lab=TABLE.site.map({"A": 1, "B": 7}))
    columns = {"columns": ["creatinine", "lab", "simpson", "site"], "categories": ["lab"]}
    split = {"column": "site", "test_values": "B"}
    setup = opened(cohort, tmp_path, table, changes={"covariates": columns, "split": split})
    creatinine, lab, _, site = setup.fitted.covariates
    train = table.set_index("record").creatinine[setup.division.labelled]
    assert (creatinine.mean, creatinine.sd) == pytest.approx((train.mean(), train.std(ddof=0)))
    assert (lab.categories, site.categories, setup.task.hidden) == (("1",), ("A",), ("simpson",))
    assert creatinine.encode([None, creatinine.mean]).tolist() == [[0, 1], [0, 0]]
