"""Against a server of our own, on loopback."""

import hashlib
import io
import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np
import pytest

from ecgjax.data import _download

BIG = np.random.default_rng(0).bytes(200_000)
FILES = {
    "train/g1/big.mat": BIG,
    "train/a b#1.hea": b"header",
    "train_extra/no": b"",
    "one.csv": b"1",
}


def sha256(data):
    return hashlib.sha256(data).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, unquote(self.path).removeprefix("/db/")
        asked = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        start = int(asked[1]) if asked and server.ranges else 0
        server.requests.append((name, start))
        fault = server.faults[name].pop(0) if server.faults.get(name) else None
        data = server.files.get(name)
        if isinstance(fault, tuple):
            self.send_response(429)
            self.send_header("Retry-After", fault[0])
            return self.end_headers()
        if isinstance(fault, int) or data is None or start >= max(len(data), 1):
            return self.send_error(fault or (404 if data is None else 416))
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(data) - start))
        self.end_headers()
        body = data[start:][::-1] if fault == "garbled" else data[start:]
        self.wfile.write(body[:40_000] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(_download, "_PAUSES_S", (0,))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        sums = "".join(f"{sha256(data)} {name}\n" for name, data in FILES.items())
        server.files = FILES | {"SHA256SUMS.txt": sums.encode()}
        server.ranges, server.requests, server.faults = True, [], {}
        url = f"http://127.0.0.1:{server.server_port}/db/"
        (tmp_path / "card.toml").write_text(
            f'extends = "custom"\n[[download]]\nurl = "{url}"\nonly = ["train"]\n'
            f'[[download]]\nurl = "{url}one.csv"\nsha256 = "{sha256(b"1")}"\n'
        )
        server.out = tmp_path / "out"
        server.command = "data", "download", tmp_path / "card.toml", "--out", server.out
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def held(server):
    paths = (path for path in server.out.rglob("[!.]*") if path.is_file())
    return {path.relative_to(server.out).as_posix(): path.read_bytes() for path in paths}


WANTED = {name: data for name, data in FILES.items() if name != "train_extra/no"}


def test_it_fetches_once_and_repairs_without_losing_an_edit(cli, server):
    assert "3 files fetched and 0 already there" in cli(*server.command).out
    assert held(server) == WANTED

    (server.out / "one.csv").write_bytes(b"my edit")
    server.requests.clear()
    assert "1 files fetched and 2 already there" in cli(*server.command).out
    assert server.requests == [("SHA256SUMS.txt", 0), ("one.csv", 0)]
    assert held(server) == WANTED | {f"one.csv.{sha256(b'my edit')[:8]}.old": b"my edit"}


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_resumes(cli, server, ranges):
    server.ranges, server.faults = ranges, {"train/g1/big.mat": ["cut", "cut"]}
    assert "run the same command again to resume" in cli.fails(*server.command)
    assert "train/g1/big.mat" not in held(server)
    have = (server.out / "train/g1/.big.mat.partial").stat().st_size
    assert have > (60_000 if ranges else 30_000)

    server.requests.clear()
    cli(*server.command)
    assert held(server) == WANTED
    assert [s for name, s in server.requests if "big" in name] == [have if ranges else 0]


@pytest.mark.parametrize(
    "partial", [BIG, b"wrong start", BIG + b"too long"], ids=["whole", "wrong", "long"]
)
def test_whatever_was_left_behind_the_file_ends_up_right(cli, server, partial):
    (server.out / "train/g1").mkdir(parents=True)
    (server.out / "train/g1/.big.mat.partial").write_bytes(partial)
    server.faults = {"SHA256SUMS.txt": [503], "one.csv": [429]}
    cli(*server.command)
    assert held(server) == WANTED


@pytest.mark.parametrize(
    ("faults", "message"),
    [(["garbled"] * 2, "does not match its checksum"), ([404], "answers 404")],
)
def test_a_bad_file_never_gets_its_name(cli, server, faults, message):
    server.faults = {"train/g1/big.mat": list(faults)}
    assert re.search(f"big.mat: .*{message}", cli.fails(*server.command))
    assert not list((server.out / "train/g1").iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{sha256(b'1')} train/../../escaped", "outside the folder"),
        ("<html>Sign in</html>", "line 1 is not a checksum"),
        (f"{sha256(b'1')} one.csv", "lists nothing in 'train'"),
    ],
)
def test_a_bad_list_writes_nothing(cli, server, line, message):
    server.files["SHA256SUMS.txt"] = line.encode()
    assert message in cli.fails(*server.command)
    assert [path.name for path in server.out.parent.iterdir()] == ["card.toml"]


def test_a_closed_database_says_where_it_is(cli, tmp_path):
    assert "has no open download" in cli.fails("data", "download", "ccdd", "--out", tmp_path)


def test_a_missing_file_stops_no_other_and_is_listed(cli, server):
    del server.files["train/g1/big.mat"]
    assert "1 of 3 files are missing" in cli.fails(*server.command)
    files = held(server)
    assert b"train/g1/big.mat: the server answers 404" in files.pop("missing_downloads.log")
    assert files.keys() == WANTED.keys() - {"train/g1/big.mat"}
    server.files |= FILES
    cli(*server.command)
    assert held(server) == WANTED


def test_it_waits_as_long_as_the_server_asks(cli, server, monkeypatch):
    waits, wait = [], threading.Event.wait

    def noted(event, timeout=None):
        waits.append(timeout or 0)
        return wait(event, timeout and min(timeout, 0.01))

    monkeypatch.setattr(threading.Event, "wait", noted)
    server.faults = {"one.csv": [("120",)]}
    cli(*server.command)
    assert 100 < max(waits) <= 120
    server.faults = {"SHA256SUMS.txt": [("Fri, 01 Jan 2100 00:00:00 GMT",)]}
    assert "asks us to wait" in cli.fails(*server.command)


def test_an_archive_gives_the_files_that_match_their_checksums(cli, server):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in (FILES | {"train/a b#1.hea": b"stale"}).items():
            archive.writestr(f"db-1.0/{name}", content)
    server.files["all.zip"], card = data.getvalue(), server.command[2]
    card.write_text(re.sub(r'url = "(.*/)"', r'\g<0>\narchive = "\1all.zip"', card.read_text()))
    assert "3 files fetched" in cli(*server.command).out
    assert held(server) == WANTED and not list(server.out.glob(".archive*"))
    assert {name for name, _ in server.requests} == {
        "SHA256SUMS.txt",
        "all.zip",
        "train/a b#1.hea",
        "one.csv",
    }
