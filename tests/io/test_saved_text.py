"""Signal tables, label tables and recipes, as people and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
from formats import ecg
from helpers import LEADS

from ecgjax import EcgjaxError, read_record
from ecgjax.config._recipes import load_recipe
from ecgjax.io.labels._csv_table import read_reference

SIGNAL = ecg(seconds=2)
FRAME = pd.DataFrame(SIGNAL, columns=LEADS)
TIME = np.arange(len(SIGNAL)) / 500
MV, RATE, NAMES = {"units": "mV"}, {"fs": 500}, {"leads": LEADS}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gbk"]


def timed(times=TIME, title="time", frame=FRAME, **options):
    return frame.set_index(pd.Index(times, name=title)).to_csv(**options)


def titled(form, scale=1.0):
    return (FRAME * scale).round(9).rename(columns=form)


def with_line(text, place, line):
    lines = text.splitlines()
    return "\n".join([*lines[:place], line, *lines[place:]])


def read(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    return read_record(tmp_path / "r.csv", **flags)


def assert_is_the_signal(record):
    assert (record.fs, sorted(record.leads)) == (500, sorted(LEADS))
    np.testing.assert_allclose(record.signal, FRAME[list(record.leads)], atol=1e-6)


CLOCK = pd.Timestamp("2021-03-01 23:59:59") + pd.to_timedelta(TIME, "s")
ORDINARY = {
    "semicolons": (timed(sep=";", decimal=","), MV),
    "tabs with decimal commas": (timed(sep="\t", decimal=","), MV),
    "quoted decimal commas": (timed(decimal=","), MV),
    "all quoted": (timed(quoting=1), MV),
    "aligned": (FRAME.rename(columns="Lead {}".format).to_string(index=False), MV | RATE),
    "spaces after commas": (timed().replace(",", ", "), MV),
    "old Mac line ends": (timed(lineterminator="\r"), MV),
    "trailing delimiters": (timed().replace("\n", ",\n"), MV),
    "trailing delimiters below the header": (
        timed().replace("\n", ",\n").replace(",\n", "\n", 1),
        MV,
    ),
    "exponents": (timed(float_format="%.4E"), MV),
    "sep line": ("sep=;\n" + timed(sep=";"), MV),
    "title rows": (
        f"ECG of 1 March 2021{',' * 12}\nHeart rate,72\nFilter,150 Hz\n{',' * 12}\n" + timed(),
        MV,
    ),
    "facts in comments": (
        "# Sampling rate: 0.5 kHz\n# units = mV\n# " + FRAME.to_csv(index=False),
        {},
    ),
    "blank lines": (timed(lineterminator="\r\r\n\n"), MV),
    "empty rows at the end": (timed() + f"{',' * 12}\n" * 5, MV),
    "empty rows between times": (with_line(timed(), 500, f"{',' * 12}\n" * 5), MV),
    "a lead in a title": ("Lead,II\n" + timed(), MV),
    "the header again": (with_line(timed(), 500, timed().splitlines()[0]), MV),
    "an index": (FRAME.to_csv(), MV | RATE),
    "an index and a time": (FRAME.assign(Time=TIME).to_csv(), MV),
    "R's row names": (FRAME.to_csv(index_label=False, sep=" "), MV | RATE),
    "milliseconds": (timed(TIME * 1000, "Time (ms)"), MV),
    "epoch nanoseconds": (timed(np.arange(1000) * 2_000_000 + 16 * 10**17, "timestamp [ns]"), MV),
    "a clock past midnight": (timed(CLOCK, "when"), MV),
    "PhysioNet's": (
        with_line(
            timed([f"0:{t:06.3f}" for t in TIME], "'Elapsed time'"),
            1,
            "'hh:mm:ss.mmm'" + ",'mV'" * 12,
        ),
        {},
    ),
    "no header": (FRAME.to_csv(index=False, header=False), MV | RATE | NAMES),
    "no header, and a time": (timed(header=False), MV | NAMES),
    "a time among the names": (timed(header=False), MV | {"leads": ["time", *LEADS]}),
    "numbered columns": (pd.DataFrame(SIGNAL).to_csv(), MV | RATE | NAMES),
    "R's columns": (
        FRAME.to_csv(index=False, header=[f"V{n + 1}" for n in range(12)]),
        MV | RATE | NAMES,
    ),
    "leads in rows": (FRAME.T.to_csv(), MV | RATE),
    "rows with a time": (
        FRAME.set_index(TIME).T.to_csv(sep=";", decimal=",", index_label="time"),
        MV,
    ),
    "rows under a bare time": (FRAME.set_index(TIME).T.to_csv(), MV),
    "numbered rows": (pd.DataFrame(SIGNAL.T).to_csv(), MV | RATE | NAMES),
    "bare rows": ("My ECG\n" + FRAME.T.to_csv(index=False, header=False), MV | RATE | NAMES),
    "another order": (timed(frame=FRAME[sorted(LEADS)]), MV),
    "upper case": (timed(frame=titled(str.upper)), MV),
    "Lead II": (timed(frame=titled("Lead {}".format)), MV),
    "DII": (timed(frame=titled(lambda lead: "D" * (lead[0] == "I") + lead)), MV),
    "µV": (timed(frame=titled("{} (µV)".format, 1000)), {}),
    "V": (timed(frame=titled("ECG_{}_V".format, 0.001)), {}),
    "µV by flag": (timed(frame=titled(str, 1000)), {"units": "uV"}),
    "grouped thousands": (
        timed(frame=titled(str, 1000), float_format="{:,.3f}".format),
        {"units": "uV"},
    ),
}
DOUBTFUL = {
    "no units": (timed(), {}, "taken as mV"),
    "no unit of time": (timed(TIME * 1000), MV, "taken as ms"),
    "other channels": (timed(frame=FRAME.assign(Resp=99, SpO2=97.5, note="ok")), MV, "Resp, SpO2"),
    "a footer": (timed() + "End of export\n", MV, "line 1002 is 'End of export'"),
    "a cut last line": (timed() + "2.0,0.1,0", MV, "line 1002 has 3 cells"),
    "an empty row": (with_line(timed(), 500, "," * 12), MV, "empty cells are skipped"),
    "uneven times": (timed(TIME**2), MV | RATE, "do not rise evenly"),
}
REFUSED = {
    "no rate": (FRAME.to_csv(), MV, "give --fs$"),
    "counts": (timed(frame=titled(str, 1000)), {}, "give --units$"),
    "no names": (timed(header=False), MV, "give --leads$"),
    "R's columns": (
        FRAME.to_csv(header=[f"V{n + 1}" for n in range(12)]),
        MV | RATE,
        "give --leads$",
    ),
    "a wrong rate": (timed(), MV | {"fs": 250}, "states 500 Hz, unlike --fs"),
    "two rates": ("fs=250\n" + timed(), MV, "states 250 Hz, and its times give 500"),
    "uneven times": (timed(TIME**2), MV, "do not rise evenly"),
    "a short row": (with_line(timed(), 9, "1,2,3"), MV, "line 10 has 3 cells, not 13"),
    "a long row": (with_line(timed(), 9, "1," * 13 + "1"), MV, "line 10 has 14 cells"),
    "a word": (with_line(timed(), 9, "1," * 12 + "1O"), MV, "line 10 has '1O'"),
    "a row of gains": (with_line(timed(), 1, "Gain" + ",200" * 12), MV, "line 2 has 'Gain'"),
    "a word in the first row": (with_line(timed(), 1, "1," * 12 + "x"), MV, "line 2 has 'x'"),
    "two decimal marks": (with_line(timed(sep=";"), 9, "1;" * 12 + "1,234"), MV, "'1,234'"),
    "a title too few": (timed().replace("V3,", ""), MV, "13 columns for 12 titles"),
    "unquoted decimal commas": (timed().replace(".", ","), MV, "columns for 13 titles"),
    "thousands or decimals": (
        timed(frame=titled(str, 1000), sep=";", float_format="{:,.0f}".format, index=False),
        RATE | {"units": "uV"},
        "without thousands separators",
    ),
    "only a header": ("I,II\n", MV, "no samples"),
}


@pytest.mark.parametrize("way", ORDINARY)
def test_ordinary_tables(tmp_path, way):
    text, flags = ORDINARY[way]
    record = read(tmp_path, text, **flags)
    assert_is_the_signal(record)
    assert record.warnings == ()


@pytest.mark.parametrize("way", DOUBTFUL)
def test_an_assumption_is_said(tmp_path, way):
    text, flags, warning = DOUBTFUL[way]
    record = read(tmp_path, text, **flags)
    assert_is_the_signal(record)
    assert [warning in text for text in record.warnings] == [True]


@pytest.mark.parametrize("way", REFUSED)
def test_what_cannot_be_known_is_refused(tmp_path, way):
    text, flags, message = REFUSED[way]
    with pytest.raises(EcgjaxError, match=rf"r\.csv: .*{message}"):
        read(tmp_path, text, **flags)


@pytest.mark.parametrize("encoding", [*ENCODINGS, "cp1252"])
def test_encodings(tmp_path, encoding):
    text = timed(title="时间", frame=titled("{}导联(\N{GREEK SMALL LETTER MU}V)".format, 1000))
    text = (
        "心电图\n" + text
        if encoding != "cp1252"
        else timed(frame=titled("Dérivation {} [µV]".format, 1000))
    )
    assert_is_the_signal(read(tmp_path, text, encoding))


@pytest.mark.parametrize(("fs", "digits"), [(257.5, 6), (360, 3), (512, 3), (499.7, 4), (1024, 3)])
def test_rates_from_rounded_times(tmp_path, fs, digits):
    record = read(tmp_path, timed((np.arange(1000) / fs).round(digits)), **MV)
    assert (record.fs, len(record.signal), record.warnings) == (
        pytest.approx(fs, rel=1e-4),
        1000,
        (),
    )


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "dropped rows"])
def test_gaps_keep_their_place(tmp_path, gap):
    frame = FRAME.copy()
    frame.iloc[[0, 300, 301, 302, 303], 1] = frame.iloc[500:505] = np.nan
    text = timed(frame=frame, na_rep=gap)
    if gap == "dropped rows":
        text = frame.set_index(TIME).dropna(how="all").to_csv(index_label="t")
    record = read(tmp_path, text, **MV)
    np.testing.assert_allclose(record.signal, frame, atol=1e-6)
    assert record.fs == 500
    assert "samples are missing" in record.warnings[0]


def test_rows_without_a_time_keep_their_place(tmp_path):
    times = np.where(np.isin(np.arange(1000), [0, 7, 8, 999]), np.nan, TIME)
    assert_is_the_signal(read(tmp_path, timed(times, na_rep="#DIV/0!"), **MV))


@pytest.mark.parametrize(("quote", "end"), [("", ""), ('"', ""), ('"', ",")])
def test_a_watch_in_another_language(tmp_path, quote, end):
    head = f'Gerät,"Watch6,2"\nMessrate,{quote}511,5 Hertz{quote}\n\n'
    head += "Ableitung,Ableitung I\nEinheit,µV\n\n"
    values = (f"{quote}{value:g}{quote}".replace(".", ",") for value in SIGNAL[:, 0] * 1001)
    record = read(tmp_path, head + "".join(f"{value}{end}\n" for value in values))
    assert (record.fs, record.leads, record.warnings) == (511.5, ("I",), ())
    np.testing.assert_allclose(record.signal[:, 0], SIGNAL[:, 0] * 1.001, atol=1e-5)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ",", "index": False}, {"sep": "\t", "quoting": 1}]
)
def test_label_tables(tmp_path, encoding, options):
    frame = pd.DataFrame(
        {"Age": [61.5, None], "File": ["a.edf", "b.csv"], "Diagnosis": ["心房颤动", "SR"]}
    )
    text = "门诊标签\n\n" + frame.to_csv(lineterminator="\r\n\r\n", **options)
    (tmp_path / "labels.csv").write_bytes(text.encode(encoding))
    rows = read_reference(tmp_path / "labels.csv").rows
    assert {name: (row.labels, row.age) for name, row in rows.items()} == {
        "a": (("心房颤动",), 61.5),
        "b": (("SR",), None),
    }


@pytest.mark.parametrize("encoding", [*ENCODINGS, "cp1252"])
def test_recipes(tmp_path, encoding):
    title, lead = ("Für µV", "Lead II") if encoding == "cp1252" else ("我的配方", "II导联")
    lines = [
        f"# {title}",
        "",
        'extends = "demo"',
        "[preprocess]",
        f'leads = ["AVR", "{lead}", "DI"]',
        "fs = 128.5",
    ]
    (tmp_path / "r.toml").write_bytes("\r\n".join(lines).encode(encoding))
    config, _ = load_recipe(str(tmp_path / "r.toml"))
    assert (config.preprocess.leads, config.preprocess.fs) == (("aVR", "II", "I"), 128.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimizer.learning_rate = 0,001", "not valid TOML.*line 2"),
        ("preprocess.band_hz = [0,5, 40]", "band_hz"),
        ("My recipe", "not valid TOML.*line 2"),
        ('data.reference = "отчёт.csv"', "line 2 is not UTF-8"),
    ],
)
def test_recipes_that_cannot_be_known(tmp_path, line, message):
    (tmp_path / "r.toml").write_bytes(f'extends = "demo"\n{line}\n'.encode("cp1251"))
    with pytest.raises(EcgjaxError, match=rf"r\.toml: .*{message}"):
        load_recipe(str(tmp_path / "r.toml"))
