"""The platform inside a test, and as a process on loopback."""

import csv
import html
import io
import re
import runpy
import zipfile
from contextlib import closing, contextmanager

import numpy as np
from flask.testing import FlaskClient
from helpers import LEADS, ROOT, started

from ecgjax.web._app import create_app
from ecgjax.web._platform import Platform
from ecgjax.web._served import Served, sort_runs
from ecgjax.web._settings import Settings
from ecgjax.web.storage._database import Database

API = "/api/v1"
TOKEN = "a-token-for-the-tests"
Device = runpy.run_path(str(ROOT / "examples/replay.py"))["Device"]


class Client(FlaskClient):
    def upload(self, *files, status=201, **fields):
        """A file is a path, or a name and its bytes."""
        pairs = [
            file if isinstance(file, tuple) else (file.name, file.read_bytes()) for file in files
        ]
        parts = [(io.BytesIO(content), name) for name, content in pairs]
        return self.api("POST", "/results", status, data={"file": parts, **fields})

    def api(self, method, path, status=200, **options):
        response = self.open(API + path, method=method, **options)
        assert response.status_code == status, response.text
        return response.json if response.is_json else response.data

    def review(self, result, *labels, status=200, **more):
        body = {"labels": labels, **more}
        return self.api("PUT", f"/results/{result['id']}/review", status, json=body)

    def find(self, **query):
        return [
            result["file"] for result in self.api("GET", "/results", query_string=query)["results"]
        ]

    def stream(self, fs=360, **more):
        return f"/streams/{self.api('POST', '/streams', 201, json={'fs': fs, **more})['id']}"

    def chunk(self, stream, number, samples, status=200, **more):
        samples = [None if np.isnan(x) else x for x in np.asarray(samples).tolist()]
        body = {"number": number, "samples": samples, **more}
        return self.api("POST", f"{stream}/chunks", status, json=body)

    @property
    def platform(self):
        return self.application.extensions["ecgjax"]

    def text(self, path):
        """A page's words, without its markup and pictures."""
        response = self.get(path)
        assert response.status_code == 200, response.text
        return words_of(response)

    def submit(self, path, **fields):
        """As a form of one of its pages does."""
        token = re.search(r'name="csrf_token" value="(.+?)"', self.get("/").text)[1]
        return self.post(path, data={"csrf_token": token, **fields})


def words_of(response):
    return " ".join(html.unescape(re.sub(r"(?s)<svg.*?</svg>|<.*?>", "", response.text)).split())


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def exported(client, folder):
    zipfile.ZipFile(io.BytesIO(client.api("GET", "/reviewed.zip"))).extractall(folder)
    return folder / "reviewed"


def loaded(*folders, combine="mean"):
    return Served(sort_runs(folders), combine)


@contextmanager
def opened(served, location, **settings):
    with closing(Database(str(location))) as database:
        app = create_app(Platform(served, database, Settings(**settings)))
        app.testing, app.test_client_class = True, Client
        yield app.test_client()


def serving(*arguments, port=0, **options):
    """The process, which is ready once `address` has returned."""
    return started("serve", *arguments, f"--port={port}", **options)


def address(process):
    line = process.stdout.readline().strip()
    assert line.startswith("http://127.0.0.1:"), process.communicate()
    return line


def npz(signal, fs=500, leads=LEADS, **more):
    np.savez(file := io.BytesIO(), signal=signal, fs=fs, units="mV", leads=leads, **more)
    return file.getvalue()
