"""Devices' streams, against the analyser and denoiser in one process."""

import csv
import io
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import takewhile

import numpy as np
import pytest
import requests
import wfdb
from annotated_beats import NORMAL, drawn, recording
from formats import ecg
from helpers import ROOT, free_port
from servers import API, Device, address, npz, opened, rows_of, serving

import ecgjax
from ecgjax.web.storage._tables import episodes

SIGNAL = recording(seconds=80)[0][:, 0]


@pytest.fixture
def client(served, database):
    with opened(served, database) as client:
        yield client


def in_one_process(signal, fs=360):
    analyzer, denoiser = ecgjax.Analyzer(fs), ecgjax.Denoiser(fs)
    beats = analyzer.feed(signal) + analyzer.finish()
    return beats, np.concatenate([denoiser.feed(signal), denoiser.finish()])[:, 0], analyzer.gaps


def assert_same(answers, expected):
    """The answers to chunks, or the windows of a stream."""
    beats, denoised, gaps = expected
    ours = [beat for answer in answers for beat in answer["beats"]]
    assert [(b["sample"], b["time_s"], b["label"]) for b in ours] == [
        (b.sample, b.time_s, b.label) for b in beats
    ]
    for got, beat in zip(ours, beats, strict=True):
        assert got["probabilities"] == pytest.approx(beat.probabilities, abs=1e-6)
    np.testing.assert_allclose(joined(answers, "denoised"), denoised, atol=1e-5)
    dropouts = {item["start"]: ecgjax.Gap(**item) for a in answers for item in a["dropouts"]}
    assert list(dropouts.values()) == gaps


def joined(answers, key):
    return np.array([value for answer in answers for value in answer[key]], float)


@pytest.mark.parametrize(
    ("seed", "database"), list(enumerate(["sqlite", "mariadb", "mysql"])), indirect=["database"]
)
def test_any_chunks_to_any_server_give_the_same(served, database, seed):
    rng, fs = np.random.default_rng(seed), (360, 128, 500)[seed]
    signal = recording(seed, seconds=100, fs=fs)[0][:, 0]
    for value in (np.nan, 0.0, np.nan, np.nan):
        signal[rng.integers(90 * fs) :][: rng.integers(fs // 2, 20 * fs)] = value
    pieces = np.split(signal, np.sort(rng.choice(np.arange(1, len(signal)), 25, replace=False)))
    with opened(served, database) as first, opened(served, database) as second:
        stream, answers = first.stream(fs), []
        for number, piece in enumerate([*pieces, []]):
            client = (first, second)[rng.integers(2)]
            answers.append(client.chunk(stream, number, piece, last=not len(piece)))
            assert answers[-1]["denoised_start"] == len(joined(answers[:-1], "denoised"))
        size = int(rng.integers(3 * fs, 12 * fs))
        windows = [
            first.api("GET", f"{stream}/signal?start={start}&end={start + size}")
            for start in range(0, len(signal), size)
        ]
    expected = in_one_process(signal, fs)
    assert len(expected[0]) > 40 and expected[2]
    assert_same(answers, expected)
    assert_same(windows, expected)
    np.testing.assert_allclose(joined(windows, "samples"), signal, atol=1e-6)


def test_a_repeated_chunk_changes_nothing(client):
    stream, (first, second, third) = client.stream(), np.split(SIGNAL, [10_000, 20_000])
    answer = client.chunk(stream, 0, first)
    client.chunk(stream, 1, second)
    before = client.api("GET", stream), client.api("GET", f"{stream}/signal")
    assert answer["beats"] and client.chunk(stream, 0, first) == answer | {"repeated": True}
    for other in ({"samples": first + 1}, {"samples": first, "last": True}):
        refusal = client.chunk(stream, 0, status=409, **other)
        assert "other content" in refusal["error"] and refusal["next_number"] == 2
    assert (client.api("GET", stream), client.api("GET", f"{stream}/signal")) == before

    last = client.chunk(stream, 2, third, last=True)
    assert client.chunk(stream, 2, third, last=True) == last | {"repeated": True}
    assert "has had its last chunk" in client.chunk(stream, 3, first, 409)["error"]
    labels, counts = (
        [b.label for b in in_one_process(SIGNAL)[0]],
        client.api("GET", stream)["beats"],
    )
    assert counts == {name: labels.count(name) for name in "NSVFP"}


def test_of_racing_copies_of_a_chunk_one_counts(served, database, monkeypatch):
    step, barrier = served.monitor.step, threading.Barrier(3)

    def together(*arguments):
        barrier.wait(60)  # so that all have read the same state
        return step(*arguments)

    monkeypatch.setattr(served.monitor, "step", together)
    with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
        clients = [stack.enter_context(opened(served, database)) for _ in range(3)]
        stream = clients[0].stream()
        answers = list(pool.map(lambda client: client.chunk(stream, 0, SIGNAL[:9000]), clients))
        stored = clients[0].api("GET", stream)
    assert sorted(answer.pop("repeated") for answer in answers) == [False, True, True]
    assert answers[0] == answers[1] == answers[2]
    assert (stored["received"], sum(stored["beats"].values())) == (9000, len(answers[0]["beats"]))


def test_a_gap_is_reported_and_then_filled_or_given_up(client):
    stream, pieces = client.stream(), np.split(SIGNAL, 8)
    answers = [client.chunk(stream, 0, pieces[0])]
    refusal = client.chunk(stream, 2, pieces[2], 409)
    assert "gap: chunk 1 is missing" in refusal["error"] and refusal["next_number"] == 1
    assert [client.api("GET", stream)[key] for key in ("awaited", "received")] == [1, 3600]
    answers += [client.chunk(stream, number, pieces[number]) for number in (1, 2)]
    assert client.api("GET", stream)["awaited"] == 0

    assert "chunks 3 to 4 are missing" in client.chunk(stream, 5, pieces[5], 409)["error"]
    answers.append(client.chunk(stream, 5, pieces[5], lost_samples=7200))
    assert "comes too late" in client.chunk(stream, 4, pieces[4], 409)["error"]
    answers += [client.chunk(stream, n, pieces[n], last=n == 7) for n in (6, 7)]
    gap = {"start": 10_800, "end": 18_000, "chunks": 2}
    assert [answer["gap"] for answer in answers] == [None, None, None, gap, None, None]
    assert client.api("GET", f"{stream}/signal?start=11000&end=11002")["gaps"] == [gap]
    assert client.api("GET", stream)["lost"] == 7200
    signal = SIGNAL.copy()
    signal[10_800:18_000] = np.nan
    assert_same(answers, in_one_process(signal))


def test_units_and_deletion(client):
    stream, counts = (
        client.stream(units="5uV", lead="ii", name="床 3"),
        np.rint(SIGNAL[:7200] * 200),
    )
    answer = client.chunk(stream, 0, counts.astype(int), last=True)
    assert_same([answer], in_one_process(counts / 200))
    (listed,) = client.api("GET", "/streams")["streams"]
    assert (listed["name"], listed["lead"], listed["finished"]) == ("床 3", "II", True)
    client.api("DELETE", stream, 204)
    assert "no stream 1" in client.chunk(stream, 0, [1], 404)["error"]
    assert client.stream() == "/streams/2"


def test_a_stream_stays_with_its_models(served, database, monkeypatch):
    with opened(served, database) as client:
        client.chunk(stream := client.stream(), 0, SIGNAL[:99])
    monkeypatch.setattr(
        served, "monitor_model", served.monitor_model.model_copy(update={"id": "0"})
    )
    with opened(served, database) as client:
        assert "began with other models" in client.chunk(stream, 1, SIGNAL[:99], 409)["error"]
        assert len(client.api("GET", f"{stream}/signal")["samples"]) == 99


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_wrong_requests_name_their_cause_and_store_nothing(client):
    stream = client.stream()
    for body, status, cause in [
        ({"samples": []}, 422, "has no samples"),
        ({"samples": ["1"]}, 422, "samples = '1'"),
        ({"samples": [[1]]}, 422, "samples = [1]"),
        ({"samples": [1e300]}, 422, "correct the gain or units"),
        ({"samples": [10**400]}, 422, "samples"),
        ({"samples": [0] * 21_601}, 413, "limit of 60 s"),
        ({"number": -1}, 422, "number = -1"),
        ({"number": 2**70}, 422, "number"),
        ({"lost_samples": 108_001}, 422, "300 s at most"),
        ({"lost": 1}, 422, "unknown key 'lost'"),
    ]:
        sent = {"number": 0, "samples": [1]} | body
        assert cause in client.api("POST", f"{stream}/chunks", status, json=sent)["error"]
    for text in ("{", "[]", "[" * 10**5):
        sent = {"data": text, "content_type": "application/json"}
        assert "not a JSON object" in client.api("POST", f"{stream}/chunks", 400, **sent)["error"]
    client.api("POST", f"{stream}/chunks", 415, data={"number": 0})
    for body in (
        {"fs": 5},
        {"units": "kg"},
        {"units": ""},
        {"name": "a" * 256},
        {"name": "\ud800"},
    ):
        assert (
            next(iter(body))
            in client.api("POST", "/streams", 422, json={"fs": 360} | body)["error"]
        )
    for query in ("start=5&end=4", "end=21601", "start=-1", f"start={2**70}"):
        client.api("GET", f"{stream}/signal?{query}", 422)
    assert [stream["next_number"] for stream in client.api("GET", "/streams")["streams"]] == [0]


@pytest.mark.realdata
@pytest.mark.parametrize("database", ["mariadb"], indirect=True)
def test_record_200_to_two_servers_of_which_one_is_killed(real, runs, database):
    signal = wfdb.rdrecord(real / "mitdb/200", channels=[0]).p_signal[:, 0].astype(np.float32)
    arguments, port = (runs[0], "--database", database), free_port()
    with ExitStack() as stack:
        steady, doomed = (stack.enter_context(serving(*arguments, port=p)) for p in (0, port))
        servers, expected = [address(steady), address(doomed)], in_one_process(signal)
        device, answered_by = Device(servers), []
        device._session.hooks["response"].append(lambda r, **_: answered_by.append(r.url))
        stream, answers = device.start("200", 360, "MLII"), []
        for answer in device.replay(stream, signal, 1800, 0):
            answers.append(answer)
            if len(answers) == 180:  # the next chunk is its own, and takes some milliseconds
                threading.Timer(0.005, doomed.kill).start()
            if len(answers) == 183:
                assert doomed.wait() == -9
                address(stack.enter_context(serving(*arguments, port=port)))
        turns = [url.startswith(f"{servers[1]}/") for url in answered_by]
        assert sum(turns[:180]) == 90 and sum(turns[-170:]) == 85
        assert len(answers) == 362 and len(expected[0]) > 2500
        assert_same(answers, expected)

        second_url = f"{servers[1]}{API}/streams/{stream}"
        starts = range(0, len(signal), 21_600)
        stored = [
            requests.get(f"{second_url}/signal?start={start}", timeout=60).json()
            for start in starts
        ]
        assert_same(stored, expected)
        np.testing.assert_allclose(joined(stored, "samples"), signal, atol=1e-6)
        steady.terminate()
        assert steady.wait(60) == 0


def test_the_example_client_on_a_server_that_loads_and_compiles_once(runs, annotated, tmp_path):
    run, env = shutil.copytree(runs[0], tmp_path / "run"), {"JAX_LOG_COMPILES": "1"}
    with serving(run, "--database", tmp_path / "db", "--max-upload-mb=1", env=env) as server:
        start = "".join(takewhile(lambda line: not line.startswith("database:"), server.stderr))
        url = address(server)
        shutil.rmtree(run)
        for seconds, fs in ((2, 257), (12, 500)):
            files = {"file": ("a.npz", npz(signal := ecg(seconds, fs), fs))}
            requests.post(f"{url}{API}/results", files=files, timeout=60).raise_for_status()
        command = [sys.executable, ROOT / "examples/replay.py", annotated / "r0.hea", "--speed=0"]
        done = subprocess.run(
            [*command, "--server", url], capture_output=True, text=True, check=True
        )
        stored = requests.get(f"{url}{API}/streams/1/beats.csv", timeout=60).text
        for megabytes, cause in ((2, "limit is 1 MB"), (5, "exceeds max_body")):
            files = {"file": bytes(megabytes * 2**20)}
            response = requests.post(f"{url}{API}/results", files=files, timeout=60)
            assert response.status_code == 413 and cause in response.text
        device = Device([url])
        list(device.replay(device.start("short", 128, "I"), signal[:300, 0], 99, 0))
        server.terminate()
        assert "Compiling" in start and not server.stderr.read()
    beats = in_one_process(ecgjax.read_record(annotated / "r0.hea").signal[:, 0])[0]
    for text in (done.stdout, stored):
        rows = csv.DictReader(io.StringIO(text))
        assert [(int(r["sample"]), r["label"]) for r in rows] == [
            (b.sample, b.label) for b in beats
        ]


def test_asystole_is_listed_before_a_later_pause(client):
    intervals = np.full(70, 0.8)
    intervals[[20, 45]] = 9, 3
    times, stream = intervals.cumsum(), client.stream(360)
    signal = drawn(times, [NORMAL] * 70, times[-1] + 0.5, 360, np.random.default_rng(0))[:, 0]
    for number, half in enumerate(np.array_split(signal, 2)):
        client.chunk(stream, number, half, last=bool(number))
    episodes = client.api("GET", f"{stream}/episodes")["episodes"]
    assert [episode["kind"] for episode in episodes] == ["asystole", "pause", "pause"]
    np.testing.assert_allclose([x["start_s"] for x in episodes], times[[19, 44, 19]], atol=0.05)


def test_what_goes_on_is_listed_first_and_all_is_counted(client):
    intervals = np.concatenate([np.tile([0.8, 0.8, 0.8, 0.8, 2.6], 3), np.full(70, 0.5)])
    times, stream = intervals.cumsum(), client.stream(360)
    signal = drawn(times, [NORMAL] * 85, times[-1] + 0.5, 360, np.random.default_rng(0))[:, 0]
    client.chunk(stream, 0, signal)
    with client.platform.database.writing() as connection:  # a newer one, as PVCs come in AF
        row = {"stream_id": 1, "kind": "couplet", "start": 9000, "end": 9180, "beats": 2}
        connection.execute(episodes.insert(), row)
    found = client.api("GET", f"{stream}/episodes?per_page=3")
    listed = [(x["kind"], x["ongoing"]) for x in found["episodes"]]
    assert listed == [("tachycardia", True), ("S run", True), ("couplet", False)]
    totals = {x["kind"]: (x["count"], x["total_s"]) for x in found["kinds"]}
    assert totals["pause"] == (3, pytest.approx(7.8, abs=0.1))
    assert client.api("GET", f"{stream}/episodes?kind=pause")["total"] == 3
    assert len(rows_of(client.api("GET", f"{stream}/episodes.csv"))) == found["total"]
    assert found["coverage"]["analysed_s"] == found["coverage"]["examined_s"] > 30
    client.chunk(stream, 1, [], last=True)
    assert not any(x["ongoing"] for x in client.api("GET", f"{stream}/episodes")["episodes"])


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_noise_is_not_no_finding_and_wrong_units_are_named(client):
    noise = np.random.default_rng(0).normal(0, 0.5, 60 * 360)
    client.chunk(stream := client.stream(), 0, noise)
    coverage = client.api("GET", f"{stream}/episodes")["coverage"]
    assert coverage["examined_s"] > 40 and coverage["analysed_s"] < 2
    assert [x["kind"] for x in coverage["causes"]] == ["noise"]
    assert rows_of(client.api("GET", f"{stream}/gaps.csv"))[0]["cause"] == "noise"

    for gain, is_wrong in ((1, False), (1000, True), (0.001, True)):
        stream = client.stream()
        for number, piece in enumerate(np.split(gain * SIGNAL[:2160], [2, 10, 1000])):
            client.chunk(stream, number, piece)
            warnings = client.api("GET", stream)["warnings"]
            assert ("check its units" in str(warnings)) == (is_wrong and number == 3)
