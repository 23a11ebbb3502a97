"""Holter records on the platform: analysed in the background, as `ecgjax analyze` does."""

import re
from datetime import timedelta

import pytest
import wfdb
from annotated_beats import recording
from helpers import read_json
from servers import npz, opened

from ecgjax.web._analyst import FILES
from ecgjax.web.storage import _analyses

SIGNAL = recording(seconds=30)[0]
SHORT = ("a.npz", npz(SIGNAL[:, :1], 360, ["MLII"]))

on_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


@pytest.fixture
def client(served, database):
    with opened(served, database) as client:
        yield client


@on_sqlite
def test_a_long_record_of_any_leads_gets_the_commands_files(client, cli, tmp_path):
    signal, names = recording(seconds=610, fs=128)[0][:, [0, 0]], ["ECG1", "ECG2"]
    wfdb.wrsamp("day", 128, ["mV"] * 2, names, signal, fmt=["16"] * 2, write_dir=tmp_path)
    cli("analyze", tmp_path / "day.hea", "--out", out := tmp_path / "out")
    queued = client.upload(tmp_path / "day.hea", tmp_path / "day.dat", status=202)
    assert (queued["status"], queued["record"]["duration_s"]) == ("queued", 610)
    assert "is queued; wait" in client.api("GET", "/analyses/1/beats.csv", 409)["error"]
    assert "Waiting for its turn" in client.text("/analyses/1")

    assert client.platform.analyst.analyse_next() and not client.platform.analyst.analyse_next()
    done, expected = client.api("GET", "/analyses/1"), read_json(out / "summary.json")
    assert done["summary"] == expected | {"record": "day.hea", "model": "holter_beats"}
    assert f"with {expected['beats']} beats" in client.text("/analyses/1")
    linked = set(re.findall(r'href="(\w+\.csv)"', client.get("/analyses/1/report.html").text))
    assert linked == set(FILES[1:4])
    for name in linked:
        assert client.get(f"/analyses/1/{name}").data == (out / name).read_bytes()
        assert client.api("GET", f"/analyses/1/{name}") == (out / name).read_bytes()


def test_a_dead_servers_analysis_is_taken_over(served, database, monkeypatch):
    monkeypatch.setattr("ecgjax.web._uploads._BLOCK_BYTES", 9999)
    with opened(served, database) as dead, opened(served, database) as other:
        assert "no classifier here takes" in dead.upload(SHORT, status=202)["warnings"][0]
        claim = dead.platform.analyses.claim()
        assert (
            dead.platform.analyses.renew(claim, 0.4) and not other.platform.analyst.analyse_next()
        )
        assert other.api("GET", "/analyses/1")["progress"] == 0.4

        monkeypatch.setattr(_analyses, "_CLAIM", timedelta(seconds=-5))
        assert other.platform.analyst.analyse_next()
        assert not dead.platform.analyses.renew(claim, 0.5)
        dead.platform.analyses.fail(claim, "too late")
        done = other.api("GET", "/analyses/1")
        assert (done["status"], done["error"], done["summary"]["leads"]) == ("done", None, ["MLII"])
        assert "no classifier here takes" in str(done["warnings"])

        dead.upload(SHORT, status=202)
        for _ in range(9):  # a stop is no failure, however often it comes
            dead.platform.analyses.release(dead.platform.analyses.claim())
        assert [bool(dead.platform.analyses.claim()) for _ in range(6)] == [True] * 5 + [False]
        assert "the server died each time" in other.text("/analyses/2")
        other.api("DELETE", "/analyses/1", 204)
        assert [x["id"] for x in other.api("GET", "/analyses")["analyses"]] == [2]


@on_sqlite
def test_what_cannot_be_analysed_says_why(client):
    slow = ("slow.npz", npz(SIGNAL[:, :1], 20, ["MLII"]))
    assert client.upload(slow, status=422)["error"].startswith("slow.npz: ")
    signal = recording(seconds=100)[0][:, :1].astype(float)
    signal[-5] = 1e30
    client.upload(("wild.npz", npz(signal, 360, ["MLII"])), status=202)
    client.upload(SHORT, status=202)
    while client.platform.analyst.analyse_next():
        pass
    done, failed = client.api("GET", "/analyses")["analyses"]
    assert (done["status"], failed["status"]) == ("done", "failed")
    assert "gain or units" in failed["error"] and "/tmp" not in failed["error"]
