"""The databases that earlier releases stored, on SQLite, MariaDB and MySQL."""

import gzip
import hashlib
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from annotated_beats import NORMAL, drawn, recording
from helpers import ROOT, read_json
from servers import exported, opened, rows_of

import ecgjax
from ecgjax.web.storage._database import VERSION_TABLE, Database, _url


def restore(version, database, tmp_path):
    """Fill the database as a release of that format left it. The samples are SQLite's."""
    stored, url = ROOT / f"tests/stored/platform_v{version}", _url(database)
    is_file = url.get_backend_name() == "sqlite"
    file = Path(url.database) if is_file else tmp_path / "sample.db"
    file.write_bytes(gzip.decompress((stored / "ecgjax.db.gz").read_bytes()))
    if is_file:
        return stored
    source, target = (
        sa.create_engine(x, poolclass=sa.NullPool) for x in (f"sqlite:///{file}", url)
    )
    with source.connect() as reading, target.begin() as writing:
        config = Config(attributes={"connection": writing, "version_table": VERSION_TABLE})
        config.set_main_option("script_location", "ecgjax.web.storage:_migrations")
        command.upgrade(config, str(version))
        (schema := sa.MetaData()).reflect(reading, only=lambda name, _: name != VERSION_TABLE)
        for table in schema.sorted_tables:
            if rows := reading.execute(table.select()).mappings().all():
                writing.execute(table.insert(), rows)
    return stored


def assert_holds(now, before):
    """A later release may add keys."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value)
    elif isinstance(before, list):
        for pair in zip(now, before, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(before, rel=1e-14) if isinstance(before, float) else before)


def test_a_stored_database_of_format_1_opens_whole(served, database, tmp_path):
    stored = restore(1, database, tmp_path)
    expected, signal = read_json(stored / "answers.json"), recording()[0][:, 0]
    with opened(served, database) as client:
        for path, answer in expected.items():
            assert_holds(client.api("GET", path), answer)
        assert client.api("GET", "/results/1/trace.png").startswith(b"\x89PNG")
        record = ecgjax.read_record(exported(client, tmp_path) / "result-000001.npz")
        assert (record.signal.shape, record.labels, record.simulated) == (
            (300, 12),
            ("房颤",),
            True,
        )

        # Its stream has had the first 20 s, and goes on.
        client.chunk("/streams/1", 1, signal[7200:], last=True)
        beats, analyzer = (
            rows_of(client.api("GET", "/streams/1/beats.csv")),
            ecgjax.Analyzer(360, run="mitdb_interpatient"),
        )
        assert "QRS" in client.get("/results/1").text  # it is measured when it is shown
    whole = analyzer.feed(signal) + analyzer.finish()
    assert [(int(b["sample"]), b["label"]) for b in beats] == [(b.sample, b.label) for b in whole]


def test_a_stored_database_of_format_2_keeps_what_was_withheld(served, database, tmp_path):
    stored = restore(2, database, tmp_path)
    with opened(served, database) as client:
        assert_holds(
            client.api("GET", "/results/1"), read_json(stored / "answers.json")["/results/1"]
        )
        assert "statements are withheld" in client.get("/results/1").text


def test_a_stored_database_of_format_3_keeps_episodes_and_its_stream_goes_on(
    served, database, tmp_path
):
    stored = restore(3, database, tmp_path)
    times = 0.5 + 0.8 * np.arange(70) + 2.5 * (np.arange(70) >= 10) + 3 * (np.arange(70) >= 50)
    signal = drawn(times, [NORMAL] * 70, times[-1] + 0.5, 360, np.random.default_rng(0))[:, 0]
    with opened(served, database) as client:
        for path, answer in read_json(stored / "answers.json").items():
            assert_holds(client.api("GET", path), answer)
        client.chunk("/streams/1", 1, signal[35 * 360 :], last=True)  # it has had the first 35 s
        beats = rows_of(client.api("GET", "/streams/1/beats.csv"))
        episodes = client.api("GET", "/streams/1/episodes")["episodes"]
    np.testing.assert_allclose([float(beat["time_s"]) for beat in beats], times, atol=0.05)
    assert [episode["kind"] for episode in episodes] == ["pause", "pause"]
    np.testing.assert_allclose(
        [episode["start_s"] for episode in episodes], times[[49, 9]], atol=0.05
    )


def test_a_stored_database_of_format_4_keeps_its_reviews_and_analyses(served, database, tmp_path):
    stored = restore(4, database, tmp_path)
    with opened(served, database) as client:
        for path, answer in read_json(stored / "answers.json").items():
            assert_holds(client.api("GET", path), answer)
        assert client.platform.analyst.analyse_next()  # the second was still queued
        first, second = (rows_of(client.api("GET", f"/analyses/{n}/beats.csv")) for n in (1, 2))
    assert len(first) > 9 and [x["label"] for x in first] == [x["label"] for x in second]


def test_older_results_are_indexed_and_older_dropouts_counted(served, database):
    signal = recording(seconds=60)[0][:, 0]
    signal[20 * 360 : 45 * 360] = np.nan
    with opened(served, database) as client:
        client.submit("/sample")
        client.review({"id": 1}, "Flutter", patient="7")
        stream = client.stream()
        for number, piece in enumerate(np.split(signal, 6)):
            client.chunk(stream, number, piece, last=number == 5)
        before = client.api("GET", f"{stream}/episodes")["coverage"]
        with client.platform.database.writing() as connection:
            connection.exec_driver_sql("DROP TABLE ecgjax_dropouts")
            for column in ("revision", "earlier_reviews", "predicted", "reviewed"):
                connection.exec_driver_sql(f"ALTER TABLE ecgjax_results DROP COLUMN {column}")
            connection.exec_driver_sql(f"UPDATE {VERSION_TABLE} SET version_num = '3'")
    with opened(served, database) as client:
        assert client.api("GET", f"{stream}/episodes")["coverage"] == before
        assert before["analysed_s"] == pytest.approx(35, abs=1)
        assert client.find(finding="flutter") == ["simulated PVC sample"]
        (earlier,) = client.review({"id": 1}, "AF", revision=0)["earlier_reviews"]
    assert (earlier["labels"], earlier["patient"]) == (["Flutter"], "7")


@pytest.mark.parametrize("database", ["mariadb", "mysql"], indirect=True)
def test_a_server_waits_for_a_migration_longer_than_its_read_timeout(database):
    url = _url(database)
    lock = hashlib.md5(f"{VERSION_TABLE}{url.database}".encode()).hexdigest()
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as holder:
        assert holder.scalar(sa.select(sa.func.get_lock(lock, 0)))
        (release := threading.Timer(4, holder.close)).start()
        with closing(Database(f"{database}?read_timeout=3")) as store:
            assert holder.closed
            store.check()
        release.join()
