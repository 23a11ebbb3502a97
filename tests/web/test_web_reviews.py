"""A day's reviewing with the shipped model: conflicts, choices, and finding things again."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from formats import ecg
from helpers import read_csv
from servers import exported, opened, rows_of, words_of

from ecgjax import Record
from ecgjax._leads import STANDARD_LEADS

PREDICTED = [["SR", "NORM"], ["CLBBB", "CD"], ["CRBBB", "LAFB"], ["ILBBB", "ABQRS"], []]


@pytest.fixture(scope="module")
def examined(served_as_shipped):
    record = Record(ecg(seconds=3), 500, STANDARD_LEADS)
    return record, *served_as_shipped.examine(record)


@pytest.fixture
def client(served_as_shipped, examined, database):
    """With five results, named 1 to 5, whose predictions are `PREDICTED`."""
    record, finding, trace, model = examined
    with opened(served_as_shipped, database) as client:
        for number, classes in enumerate(PREDICTED, 1):
            named = Record(record.signal, 500, record.leads, name=str(number))
            changed = finding.model_copy(update={"classes": classes, "statements": []})
            client.platform.results.add(named, changed, trace, model)
        yield client


on_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


def test_findings_are_found_whole(client):
    client.review({"id": 5}, "atrial flutter", "IMI", note="see again")
    client.review({"id": 1}, "unreadable")
    for query, expected in [
        ({"q": "complete left bundle branch block"}, "2"),
        ({"q": "left bundle"}, "24"),
        ({"q": "normal"}, "1"),
        ({"q": "Atrial  Flutter again"}, "5"),
        ({"q": "flut"}, "5"),
        ({"q": "CD"}, "234"),
        ({"finding": "complete left bundle branch block"}, "2"),
        ({"finding": "left bundle branch block"}, ""),
        ({"finding": "aflt"}, "5"),
        ({"finding": "myocardial infarction"}, "5"),
        ({"finding": "AFLT", "found_by": "model"}, ""),
        ({"finding": "no finding", "found_by": "model"}, "5"),
        ({"finding": "unreadable"}, "1"),
    ]:
        assert "".join(sorted(client.find(**query))) == expected, query
        rows = rows_of(client.api("GET", "/results.csv", query_string=query))
        assert "".join(row["file"] for row in rows) == expected
    assert "results.csv?finding=aflt" in client.get("/history?finding=aflt").text
    result = client.api("GET", "/results/1")
    assert list(result["probabilities"]) == result["model"]["classes"]


def test_two_reviewers_see_both_and_lose_neither(client):
    first = {"labels": "AFIB", "note": "sure", "patient": "p1", "reviewer": "Ada", "revision": 0}
    second = {"labels": "AFLT", "note": "saw teeth", "patient": "p2", "revision": 0}
    for _ in range(2):  # a double click is no conflict
        assert client.submit("/results/1", **first).status_code == 303
    page = client.submit("/results/1", **second)
    assert page.status_code == 409 and 'name="revision" value="1"' in page.text
    assert re.search(
        "Theirs: atrial fibrillation, by Ada.*p1.*sure Yours: atrial flutter.*p2.*saw teeth",
        words_of(page),
    )
    refusal = client.review({"id": 1}, "SR", revision=0, status=409)
    assert (refusal["review"]["labels"], refusal["revision"]) == (["AFIB"], 1)
    client.api("DELETE", "/results/1/review?revision=0", 409)

    client.submit("/results/1", **second | {"revision": 1})
    result = client.api("DELETE", "/results/1/review?revision=2")
    kept = [(x["note"], x["patient"], bool(x["withdrawn_at"])) for x in result["earlier_reviews"]]
    assert kept == [("sure", "p1", False), ("saw teeth", "p2", True)]
    assert (result["status"], result["review"]) == ("waiting", None)
    assert client.find(finding="AFLT") == [] and "saw teeth" in client.text("/results/1")

    def review(number):
        other = client.application.test_client()
        body = {"labels": ["SR"], "note": str(number), "revision": 0}
        return other.put("/api/v1/results/2/review", json=body).status_code

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(review, range(4))) == [200, 409, 409, 409]


@on_sqlite
def test_no_finding_is_a_choice_and_a_class_has_one_name(client, tmp_path):
    for form, cause in [
        ({"patient": "7"}, "nothing is ticked"),
        ({"labels": ["no finding", "SR"]}, "must stand alone"),
        ({"labels": "AFIB", "action": "agree"}, "your ticks differ"),
        ({"other": "?"}, "cannot be a label"),
    ]:
        page = client.submit("/results/1", **form)
        assert page.status_code == 422 and cause in words_of(page)
    assert client.api("GET", "/results/1")["status"] == "waiting"

    client.submit("/results/1", labels="no finding", patient="P-7")
    client.submit("/results/2", labels="unreadable")
    client.submit("/results/3", labels=["AFIB", "IMI"], other="Atrial  Fibrillation; Brugada")
    client.submit("/results/4", action="agree")
    statuses = [row["status"] for row in rows_of(client.api("GET", "/results.csv"))]
    assert statuses == ["corrected", "unreadable", "corrected", "confirmed", "waiting"]
    labels = [row["labels"] for row in read_csv(exported(client, tmp_path) / "labels.csv")]
    assert labels == ["none", "AFIB;IMI;Brugada;MI", "ILBBB;ABQRS;CD"]
    history = client.text("/history")
    assert "P-7" in history and "corrected to atrial fibrillation, inferior myocardial" in history
    assert "AFIB" not in history
    ticked = re.findall(r'value="([^"]+)" checked', client.get("/results/3").text)
    assert ticked == ["AFIB", "IMI", "Brugada"]  # so that unticking IMI takes MI with it


@on_sqlite
def test_skipping_and_saving_go_through_all_that_wait(client):
    def skip(number):
        return int(
            re.search(r'id="skip" href="/results/(\d)', client.get(f"/results/{number}").text)[1]
        )

    assert [skip(number) for number in (1, 2, 5)] == [2, 3, 1]
    places = [client.submit(f"/results/{n}", action="agree").location for n in (2, 4, 5, 1, 3)]
    assert places == ["/results/3", "/results/5", "/results/1", "/results/3", "/review"]
    assert len(client.find(status="confirmed")) == 5
