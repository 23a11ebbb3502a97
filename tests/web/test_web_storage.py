"""The history, reviews and the database's format, on SQLite, MariaDB and MySQL."""

import html
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from formats import ecg
from helpers import TINY, read_json, sets
from servers import exported, loaded, npz, opened, rows_of

import ecgjax
from ecgjax.web.storage import _tables as tables
from ecgjax.web.storage._database import VERSION_TABLE, Database

SIGNAL = ecg(seconds=3)
CONTENT = npz(SIGNAL)
NAMES = [
    "心电图 张三😀𠀀.npz",
    "<script>alert(1)</script>.npz",
    "x'); DROP TABLE ecgjax_results; --.npz",
    "=HYPERLINK(1)+2.npz",
    "../../escaped.npz",
    "100%_sure.npz",
    "Ärztin {{7+7}}.npz",
    "@" + "长" * 250 + ".npz",
]


@pytest.fixture
def client(served, database):
    with opened(served, database) as client:
        yield client


def count(database, table):
    with closing(Database(database)) as store, store.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def test_a_result_outlasts_its_server_and_keeps_its_model(served, runs, database):
    with opened(served, database) as client:
        first = client.review(client.upload((NAMES[0], CONTENT)), "房颤", note="复查", patient="甲")
        picture = client.api("GET", "/results/1/trace.png")
    with opened(loaded(runs[0]), database) as client:
        second = client.upload((NAMES[0], CONTENT))
        assert client.api("GET", "/results")["results"] == [second, first]
        assert client.api("GET", "/results/1/trace.png") == picture
    assert (first["file"], first["review"]["labels"]) == (NAMES[0], ["房颤"])
    assert [member["run"] for member in first["model"]["members"]] == ["m0", "m1", "m2"]
    assert len(second["model"]["members"]) == 1 and second["model"]["id"] != first["model"]["id"]


def test_names_stay_text(client, tmp_path, monkeypatch):
    (scratch := tmp_path / "a/b").mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    for name in NAMES:
        client.review(
            client.upload((name, CONTENT)), "-=AF", reviewer=name, note=name, patient=name
        )
        client.stream(name=name)
    assert not list(tmp_path.rglob("*.npz")) and not list(scratch.iterdir())
    assert client.find() == NAMES[::-1]
    for number, name in enumerate(NAMES, 1):
        assert client.find(q=name) == [name]
        for path in ("/history", "/monitor", f"/results/{number}", f"/monitor/{number}"):
            page = client.get(path, query_string={"q": name} if path == "/history" else {}).text
            assert name in html.unescape(page) and "<script>a" not in page

    escaped = [f"'{name}" if name[0] in "=@" else name for name in NAMES]
    history, folder = rows_of(client.api("GET", "/results.csv")), exported(client, tmp_path)
    labels = rows_of((folder / "labels.csv").read_bytes())
    for rows, columns in ((history, ("file", "note")), (labels, ("uploaded_as",))):
        for column in (*columns, "reviewer", "patient"):
            assert [row[column] for row in rows] == escaped
    records = [ecgjax.read_record(path) for path in sorted(folder.glob("result-00000?.npz"))]
    assert [(record.patient, record.labels) for record in records] == [
        (n, ("-=AF",)) for n in NAMES
    ]


def test_search_and_pages(client):
    results = [client.upload((name, CONTENT)) for name in NAMES]
    client.review(results[1], results[1]["prediction"].lower(), note="Größe 房颤")
    client.review(results[2], "Flutter", patient="P-17")
    searches = {
        "张三": [0], "😀": [0], "😁": [], "%": [5], "_s": [5], "0_": [], "\\": [], "ÄRZTIN": [6],
        "arztin": [], "GRÖSSE script": [1], "flutter p-17": [2], "' OR 1=1": [], "\0心": [0],
    }  # fmt: skip
    for words, expected in searches.items():
        assert client.find(q=words) == [NAMES[index] for index in expected], words
    assert client.find(status="confirmed") == [NAMES[1]]
    assert client.find(status="corrected") == [NAMES[2]]
    assert len(client.find(q=results[0]["prediction"], status="waiting")) == 6
    assert [r["file"] for r in rows_of(client.api("GET", "/results.csv?q=张三"))] == NAMES[:1]

    pages = [client.find(per_page=3, page=page) for page in (1, 2, 3, 4)]
    assert pages == [NAMES[:4:-1], NAMES[4:1:-1], NAMES[1::-1], []]
    listing = client.api("GET", "/results?per_page=3&q=.npz&status=waiting")
    assert (listing["total"], listing["pages"]) == (6, 2)
    page = html.unescape(client.get("/history?per_page=3&q=.npz&page=2").text)
    assert "/history?page=3&per_page=3&q=.npz" in page and "Page 2 of 3" in page
    assert client.get("/history?per_page=3&page=9").location == "/history?page=3&per_page=3"


def test_exports_go_through_every_batch(client, monkeypatch):
    monkeypatch.setattr("ecgjax.web.storage._results._BATCH", 2)
    results = [client.upload((f"{index}.npz", CONTENT)) for index in range(5)]
    client.review(results[4], "Other", reviewer="lab")
    rows = rows_of(client.api("GET", "/results.csv"))
    assert [row["id"] for row in rows] == list("12345")
    last, answer = rows[4], results[4]["prediction"]
    assert (last["prediction"], last["status"], last["reviewed_labels"]) == (
        answer,
        "corrected",
        "Other",
    )
    expected = results[4]["calibrated_probabilities"][answer]
    assert float(last["probability"]) == pytest.approx(expected, abs=1e-4)
    assert last["model"] == results[4]["model"]["id"] and "not a medical device" in last["notice"]


def test_deleting_takes_all_of_a_result_and_frees_no_number(client, database):
    for name in "abc":
        client.upload((f"{name}.npz", CONTENT))
    client.api("DELETE", "/results/3", 204)
    assert client.submit("/history?q=b", id=["1", "99", "x"]).location == "/history?q=b"
    assert client.find() == ["b.npz"] and count(database, tables.traces) == 1
    for method, path in [
        ("GET", "/results/3"),
        ("GET", "/results/1/trace.png"),
        ("DELETE", "/results/3"),
    ]:
        assert "there is no result" in client.api(method, path, 404)["error"]
    client.review({"id": 3}, "AF", status=404)
    assert client.upload(("d.npz", CONTENT))["id"] == 4


def test_a_signal_beyond_mysqls_packet_size_is_kept_exactly(client, database, tmp_path):
    signal = np.random.default_rng(0).normal(size=(400_000, 12)).astype(np.float32)
    signal[5, 3] = np.nan
    client.review(client.upload(("a.npz", npz(signal, fs=10_000))), "AF")
    (path,) = exported(client, tmp_path).glob("*.npz")
    assert count(database, tables.traces) > 16  # of 1 MiB
    np.testing.assert_array_equal(ecgjax.read_record(path).signal, signal)


def test_servers_start_at_once_and_lose_no_row(served, database):
    def work(index):
        with opened(served, database) as client:
            numbers = [client.upload((f"{index}-{i}.npz", CONTENT))["id"] for i in range(3)]
            return numbers, client.application.secret_key

    with ThreadPoolExecutor(4) as pool:
        numbers, keys = zip(*pool.map(work, range(4)), strict=True)
    assert len(np.unique(numbers)) == count(database, tables.results) == 12
    assert len(set(keys)) == 1


def test_a_failed_write_leaves_nothing_and_says_to_try_again(client, database):
    def fail(connection, cursor, statement, *_):
        if statement.startswith("INSERT INTO ecgjax_traces"):
            raise sa.exc.OperationalError(statement, None, OSError("disk is full"))

    sa.event.listen(sa.Engine, "before_cursor_execute", fail)
    try:
        assert "try again" in client.upload(("a.npz", CONTENT), status=503)["error"]
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", fail)
    client.upload(("b.npz", CONTENT))
    assert client.find() == ["b.npz"]


@pytest.mark.parametrize("database", ["mariadb", "mysql"], indirect=True)
def test_dropped_connections_are_made_anew(client, database):
    client.upload(("a.npz", CONTENT))
    others = "SELECT id FROM information_schema.processlist WHERE db = DATABASE()"
    with closing(Database(database)) as store, store.reading() as connection:
        numbers = connection.scalars(sa.text(f"{others} AND id != CONNECTION_ID()")).all()
        assert numbers
        for number in numbers:
            connection.exec_driver_sql(f"KILL {number}")
    assert client.find() == ["a.npz"]


def test_the_migrations_give_the_tables_even_after_a_kill(database):
    with closing(Database(database)) as first, first.writing() as connection:
        connection.exec_driver_sql("CREATE TABLE results (someone_elses INTEGER)")
        connection.exec_driver_sql("DROP TABLE ecgjax_beats")
        connection.exec_driver_sql(f"DELETE FROM {VERSION_TABLE}")
    with closing(Database(database)) as second, second.writing() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        differences = compare_metadata(context, tables.metadata)
        assert [(kind, table.name) for kind, table in differences] == [("remove_table", "results")]
        connection.exec_driver_sql(f"UPDATE {VERSION_TABLE} SET version_num = '99'")
    with pytest.raises(ecgjax.EcgjaxError, match="has format 99, newer than ours; upgrade"):
        Database(database)


def test_reviews_are_checked(client):
    result = client.upload(("a.npz", CONTENT))
    assert "no result has been reviewed" in client.api("GET", "/reviewed.zip", 404)["error"]
    for labels, cause in [
        ((), "has none"),
        (("AF", "PVC"), "one class"),
        (("a;b",), "a;b"),
        (("n/a",), "n/a"),
    ]:
        assert cause in client.review(result, *labels, status=422)["error"]
    page = client.submit("/results/1", labels="AF", other="a,b", note="kept <here>")
    assert page.status_code == 422 and 'value="kept &lt;here&gt;"' in page.text
    assert client.api("GET", "/results/1") == result

    assert client.submit("/results/1", labels="AF", other="Flutter", patient="7").status_code == 303
    assert client.api("GET", "/results/1")["review"]["labels"] == ["Flutter"]
    again = client.review(result, result["prediction"])
    assert (again["status"], again["patient"]) == ("confirmed", "7")
    assert again["probabilities"] == result["probabilities"]


def test_the_export_trains_a_model_that_is_served_in_turn(cli, served, unseen, tmp_path):
    labels = {}
    with opened(served, tmp_path / "db") as client:
        client.upload(("unreviewed.npz", CONTENT))
        for index, header in enumerate(sorted(unseen.glob("*.hea"))):
            result = client.upload(header, header.with_suffix(".dat"))
            client.review(result, label := ["AF", "正常"][index % 2])
            labels[f"result-{result['id']:06d}"] = header, label
        folder = exported(client, tmp_path)
    for name, (header, label) in labels.items():
        ours, theirs = ecgjax.read_record(folder / name), ecgjax.read_record(header)
        np.testing.assert_array_equal(ours.signal, theirs.signal)
        facts = "fs", "leads", "age", "sex", "patient", "simulated", "warnings"
        assert [getattr(ours, fact) for fact in facts] == [getattr(theirs, fact) for fact in facts]
        assert ours.labels == (label,)

    settings = sets("data.card=custom_multilabel", "train.steps=2")
    cli("train", *TINY, *settings, "--data", folder, "--out", tmp_path / "run")
    manifest, parts = read_json(tmp_path / "run/run.json"), read_json(tmp_path / "run/split.json")
    assert (manifest["classes"], manifest["simulated"]) == (["AF", "正常"], True)
    trained = {record["id"]: record["classes"] for part in parts.values() for record in part}
    assert trained == {name: [label] for name, (_, label) in labels.items()}

    shutil.rmtree(folder)
    with opened(loaded(tmp_path / "run"), tmp_path / "other") as client:
        for form in ({"labels": "no finding"}, {"labels": ["AF", "正常"], "other": "x; y"}):
            page = f"/results/{client.upload(('a.npz', CONTENT))['id']}"
            assert 'type="checkbox"' in client.get(page).text
            client.submit(page, **form)
        rows = rows_of((exported(client, tmp_path) / "labels.csv").read_bytes())
    assert [row["labels"] for row in rows] == ["none", "AF;正常;x;y"]
