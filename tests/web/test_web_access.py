"""The token, the host check, forged requests, the API's description, and how `serve` refuses."""

import html
import io
import re
import socket
import sys

import jsonschema
import pytest
from annotated_beats import recording
from helpers import ROOT, free_port
from openapi_spec_validator import validate
from servers import API, TOKEN, npz, opened

from ecgjax.config._recipes import load_card, shipped

BEARER = {"Authorization": f"Bearer {TOKEN}"}
PAGES = ["/", "/history", "/review", "/results/1", "/monitor", "/monitor/1", "/databases"]
PAGES += ["/analyses", "/analyses/1"]


@pytest.fixture
def client(served, tmp_path):
    """With a result, a stream and an analysis."""
    with opened(served, tmp_path / "db") as client:
        client.submit("/sample")
        client.chunk(client.stream(name="secret"), 0, recording()[0][:9000, 0])
        sent = io.BytesIO(npz(recording()[0][:2000, :1], 360, ["MLII"])), "secret.npz"
        client.api("POST", "/analyses", 202, data={"file": sent})
        yield client


@pytest.fixture
def locked(client, served, tmp_path):
    settings = {"host": "0.0.0.0", "token": TOKEN, "host_names": ("ecg.example",)}
    with opened(served, tmp_path / "db", **settings) as locked:
        yield locked


def routes(client):
    for rule in client.application.url_map.iter_rules():
        path = rule.rule.replace("<id:number>", "1").replace("<path:filename>", "style.css")
        yield from ((method, path) for method in rule.methods)


def test_without_the_token_only_health_answers(locked):
    assert locked.get("/health").json == {"status": "ok"}
    wrong = ["", "Bearer", "Bearer é", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}"]
    closed = [route for route in routes(locked) if route[1] not in ("/health", "/sign-in")]
    assert len(closed) > 60
    for method, path in [*closed, ("GET", "/nowhere"), ("GET", f"/history?token={TOKEN}")]:
        for header in wrong:
            response = locked.open(path, method=method, headers={"Authorization": header})
            assert response.status_code == 401, (method, path)
            assert not re.search(r"secret|PVC|ecgjax \d", response.text)
    for path in (*PAGES, f"{API}/results/1", f"{API}/openapi.json", "/static/style.css"):
        assert locked.get(path, headers=BEARER).status_code == 200


def test_signing_in_and_out(locked, served, tmp_path):
    assert locked.submit("/sign-in", token="wrong").status_code == 401
    assert locked.post("/sign-in", data={"token": TOKEN}).status_code == 403
    assert locked.get("/history").status_code == 401
    for target in ("//evil.example", "/\\evil.example", "https://evil.example", "/\t/evil.example"):
        assert locked.submit("/sign-in", token=TOKEN, target=target).location == "/"
    response = locked.submit("/sign-in", token=TOKEN, target="/history?q=a")
    assert response.location == "/history?q=a"
    cookie = response.headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Lax" in cookie
    assert locked.find() == ["simulated PVC sample"]

    for database, token, status in (("db", TOKEN, 200), ("db", TOKEN * 2, 401), ("x", TOKEN, 401)):
        with opened(served, tmp_path / database, token=token) as other:
            name = other.application.config["SESSION_COOKIE_NAME"]
            other.set_cookie(name, re.match("[^=]+=([^;]+)", cookie)[1])
            assert other.get("/history").status_code == status
    assert locked.get("/sign-in").location == "/"
    locked.submit("/sign-out")
    assert locked.get("/history").status_code == 401
    locked.set_cookie(*re.match("([^=]+)=([^;]+)", cookie).groups())  # a copy of the old one
    assert locked.get("/history").status_code == 401
    for path in ("/sign-in", "/sign-out", "/sample"):  # none of which can be the page after it
        assert 'name="target" value="/"' in locked.get(path).text


def test_forged_requests_change_nothing(client):
    foreign = [
        {"Origin": "http://evil.example"},
        {"Origin": "http://localhost:81"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ]
    changing = [(m, path) for m, path in routes(client) if m in ("POST", "PUT", "DELETE")]
    assert len(changing) > 10
    for method, path in changing:
        for headers in foreign if path.startswith(API) else [{}]:
            response = client.open(path, method=method, headers=headers, data={"id": 1})
            assert response.status_code == 403, (path, headers)
    assert client.post("/history", data={"id": 1, "csrf_token": "guessed"}).status_code == 403
    assert len(client.find()) == client.api("GET", "/streams")["total"] == 1
    client.api("DELETE", "/results/1", 204, headers={"Origin": "http://localhost"})


@pytest.mark.parametrize(
    ("host", "on_loopback", "with_token"),
    [
        ("localhost:8000", 200, 200),
        ("127.0.0.1:81", 200, 200),
        ("[::1]:8000", 200, 200),
        ("192.0.2.7:8000", 400, 200),
        ("ECG.example", 400, 200),
        ("evil.example", 400, 400),
        ("localhost.evil.example", 400, 400),
        ("127.0.0.1.evil.example:8000", 400, 400),
    ],
)
def test_host_names(client, locked, host, on_loopback, with_token):
    for server, status in ((client, on_loopback), (locked, with_token)):
        response = server.get("/history", headers={"Host": host, **BEARER})
        assert response.status_code == status
        assert ("PVC" in response.text, "--allow-host" in response.text) == (
            status == 200,
            status == 400,
        )


def test_pages_take_nothing_from_outside_and_say_what_they_are(client):
    for path in (*PAGES, "/nowhere", f"/results/{2**70}", "/history?page=x"):
        response = client.get(path)
        assert (
            (response.status_code == 200) if path in PAGES else response.status_code in (404, 422)
        )
        policy = response.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        assert "not a medical device" in response.text
        for asset in re.findall(r'(?:src|stylesheet" href)="(.*?)"', response.text):
            assert re.match(r"/\w", asset) and client.get(asset).status_code == 200


def test_the_catalogue_has_every_public_card(client):
    page = client.get("/databases").text
    for name in shipped("datasets"):
        card = load_card(name)
        is_user_code = name in ("custom", "custom_multilabel", "normal_abnormal")
        assert (f">{name}</code>" in page) != is_user_code
        assert all(f'href="{url}"' in page for url in card.source.split(" and ") if url)
        assert is_user_code or card.download or html.escape(card.access[:20] or "missing") in page
    assert 'href="https://physionet.org/files/challenge-2021/1.0.3/training/cpsc_2018/"' in page


def test_the_description_is_valid_whole_and_true(client):
    described = client.api("GET", "/openapi.json")
    validate(described)
    operations = {
        (method.upper(), path.replace("{id}", "1")): operation
        for path, methods in described["paths"].items()
        for method, operation in methods.items()
    }
    real = {(m, p) for m, p in routes(client) if m not in ("HEAD", "OPTIONS") and p.startswith(API)}
    assert set(operations) == real - {("GET", f"{API}/openapi.json")} | {("GET", "/health")}
    manual = (ROOT / "docs/reference/routes.md").read_text()
    assert [path for path in described["paths"] if f"{path.removeprefix(API)}`" not in manual] == []

    assert client.platform.analyst.analyse_next()
    bodies = {"review": {"labels": ["AF"]}, "start_stream": {"fs": 99}}
    bodies["add_chunk"] = {"number": 2, "samples": [None] * 4000, "lost_samples": 9}
    order = ["PUT", "POST", "GET", "DELETE"]
    for method, path in sorted(operations, key=lambda key: (order.index(key[0]), -len(key[1]))):
        operation = operations[method, path]
        response = client.open(path, method=method, json=bodies.get(operation["operationId"]))
        takes_files = operation["operationId"] in ("upload", "start_analysis")
        status = "4XX" if takes_files else str(response.status_code)
        if content := operation["responses"][status].get("content"):
            schema = content[response.mimetype].get("schema", {})
            jsonschema.validate(response.json, schema | {"components": described["components"]})


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--host=0.0.0.0"], "'0.0.0.0' is not loopback, so it needs an access token"),
        (["--host=::"], "needs an access token"),
        (["--host="], "needs an access token"),
        (["--allow-host=ecg.example"], "'ecg.example' is not loopback"),
        (["--token=short"], "16 or more"),
        ([f"--token={TOKEN}", "--allow-host=https://ecg.example"], "give a bare name"),
        (["--database=postgresql://u:hunter2@localhost/a"], "not postgresql"),
        (["--database=mysql://u:hunter2@localhost:port/a"], "not a valid URL"),
        (["--database=mysql://u:hunter2@127.0.0.1:{closed}/a"], "/a: cannot be opened"),
        (["--database=sqlite://"], "no lasting database"),
        (["--database=notes.txt"], "notes.txt: cannot be opened (file is not a database)"),
        (["--port={busy}"], "cannot listen there (Address already in use)"),
        (["missing"], "missing: no such run folder"),
    ],
)
def test_serve_refuses_with_the_cause(cli, runs, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("notes " * 99)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        ports = {"busy": busy.getsockname()[1], "closed": free_port()}
        error = cli.fails("serve", runs[0], "--port=0", *(flag.format(**ports) for flag in flags))
    assert cause in error and "hunter2" not in error
    assert (tmp_path / "notes.txt").read_text() == "notes " * 99
    assert not (tmp_path / "ecgjax.db").exists()


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "waitress", None)
    assert "pip install 'ecgjax[web]'" in cli.fails("serve", "missing")
