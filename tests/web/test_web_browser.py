"""The pages in headless Chromium, against a real server."""

import base64
import json
import os
import re
import shutil

import numpy as np
import pytest
import requests
from annotated_beats import NORMAL, drawn, recording
from formats import ecg, written
from helpers import LEADS, free_port, write_cpsc
from playwright.sync_api import expect, sync_playwright
from servers import API, TOKEN, address, npz, serving

import ecgjax

pytestmark = pytest.mark.slow
NAME = "<img src=x onerror=alert(1)>心电图.mat"
DROP = """([name, content]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt())], name));
    const event = new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true});
    document.querySelector(".drop").dispatchEvent(event);
}"""
INKED = """() => {
    const canvas = document.querySelector("canvas");
    const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const isBlack = (red, i) => i % 4 == 0 && red < 40 && data[i + 2] < 40 && data[i + 3];
    return data.filter(isBlack).length;
}"""
CUT_OFF = """() => [...document.querySelectorAll("body *:not(svg *)")].some(
    (element) => element.checkVisibility() && element.getBoundingClientRect().right > innerWidth + 1
)"""
expect.set_options(timeout=60_000)  # it only keeps a hang from blocking the other tests


@pytest.fixture
def page():
    """Its test fails on a script's error, a dialog, or anything that the policy had to block."""
    if not (program := os.environ.get("ECGJAX_TEST_BROWSER") or shutil.which("chromium")):
        pytest.skip("install chromium, or name it in ECGJAX_TEST_BROWSER")
    faults = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_context().new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda x: (x.type == "beforeunload" or faults.append(x), x.dismiss()))
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line))
        yield page
    assert not faults


@pytest.fixture(scope="module")
def url(runs, tmp_path_factory):
    """Of a server whose run needs twelve leads. Fewer go to the shipped model."""
    with serving(runs[0], "--database", tmp_path_factory.mktemp("shared") / "db") as server:
        yield address(server)


def press_on(page, selector, key="Enter"):
    """Reach it by the Tab key alone."""
    for _ in range(60):
        if page.locator(selector).evaluate("element => element === document.activeElement"):
            return page.keyboard.press(key)
        page.keyboard.press("Tab")
    pytest.fail(f"Tab does not reach {selector}")


def test_upload_review_and_history_after_a_restart(page, cli, ensemble, tmp_path):
    file = write_cpsc(tmp_path, "A0001", ecg(seconds=15))
    if real := os.environ.get("ECGJAX_TEST_DATA"):
        file = f"{real}/formats/cpsc_original/A0001.mat"
    file = shutil.copy(file, tmp_path / NAME)
    (answer,) = json.loads(cli("predict", ensemble, file, "--json").out)
    right = "AF" if answer["prediction"] != "AF" else "PVC"
    arguments, port = (ensemble, "--database", tmp_path / "db", f"--token={TOKEN}"), free_port()

    with serving(*arguments, port=port) as server:
        page.goto(url := address(server))
        expect(page.locator("[autofocus]")).to_be_focused()  # which comes after the page has loaded
        page.keyboard.type(f"{TOKEN}\n")
        page.set_input_files("[type=file]", file)
        press_on(page, "#classify")
        expect(page.locator("#answer")).to_have_text(answer["prediction"])
        expect(page.locator("h1")).to_have_text(NAME)
        rows = [row.split() for row in page.locator(".bars tr").all_inner_texts()]
        calibrated = answer["calibrated_probabilities"]
        assert {row[0]: row[1] for row in rows} == {
            k: f"{100 * p:.1f}" for k, p in calibrated.items()
        }
        votes = [text.split()[0] for text in page.locator("#members td").all_inner_texts()]
        assert votes == [member["prediction"] for member in answer["members"]]
        expect(page.locator("main")).to_contain_text("not a medical device")
        expect(page.locator(".paper img")).to_have_js_property("naturalWidth", 1548)

        page.get_by_label(right, exact=True).check()
        page.get_by_label("Note").fill("需要复查")
        press_on(page, "#save")
        expect(page.locator(".done")).to_have_text("The result is corrected.")

        (holter := tmp_path / "holter.npz").write_bytes(npz(recording()[0][:, :1], 360, ["MLII"]))
        page.goto(url)
        page.set_input_files("[type=file]", holter)
        page.click("#classify")
        expect(page.locator("h1")).to_have_text("holter.npz")
        server.terminate()
        assert server.wait(60) == 0

    with serving(*arguments, port=port) as server:
        assert address(server) == url
        page.reload()
        page.get_by_text("Open the report").click()
        with page.expect_download() as download:
            page.get_by_text("beats.csv").click()
        assert download.value.path().read_text().count("\n") > 50
        page.goto(url)
        page.get_by_role("link", name="History").click()
        page.get_by_role("searchbox").fill("复查")
        with page.expect_navigation():
            page.keyboard.press("Enter")
        row = page.locator("tbody tr")
        for text in (NAME, answer["prediction"], f"corrected to {right}"):
            expect(row).to_contain_text(text)
        with page.expect_download() as download:
            page.get_by_text("Export as CSV").click()
        assert NAME in download.value.path().read_text()

        press_on(page, "[type=checkbox]", "Space")
        press_on(page, "summary")
        press_on(page, ".danger")
        expect(page.get_by_role("status")).to_have_text("Deleted 1 result.")
        expect(row).to_have_count(0)

        page.request.post(f"{url}{API}/streams", data={"fs": 360, "name": "bed 3"})
        (live := page.context.new_page()).goto(f"{url}/monitor/1")
        expect(live.locator("#state")).to_have_text("Waiting for the device")
        page.get_by_text("Sign out").click()
        expect(live.locator("h1")).to_have_text("Sign in")
        assert "bed 3" not in live.content()


def test_dropping_asking_and_the_monitor_on_a_phone(page, runs, unseen, tmp_path):
    def drop(file):
        page.evaluate(DROP, [file.name, base64.b64encode(file.read_bytes()).decode()])

    def post(path, **body):
        return requests.post(f"{url}{API}/streams{path}", json=body, timeout=60)

    page.set_viewport_size({"width": 320, "height": 640})
    with serving(runs[0], "--database", tmp_path / "db", "--max-upload-mb=1") as server:
        page.goto(url := address(server))
        page.set_input_files(
            "[type=file]", {"name": "a", "mimeType": "a/b", "buffer": bytes(2**21)}
        )
        page.click("#classify")
        expect(page.get_by_role("alert")).to_contain_text("limit is 1 MB")

        np.save(bare := tmp_path / f"{'long' * 50}.npy", ecg().astype(np.float32))
        drop(bare)
        page.click("#classify")
        expect(page.get_by_role("alert")).to_contain_text("does not state its sampling rate")
        for text, key in (("500", "Tab"), ("mV", "Tab"), (",".join(LEADS), "Enter")):
            page.keyboard.type(text)
            page.keyboard.press(key)
        expect(page.locator("h1")).to_have_text(bare.name)

        page.goto(url)
        drop(header := min(unseen.glob("*.hea")))
        drop(header.with_suffix(".dat"))
        page.click("#classify")
        expect(page.locator("h1")).to_have_text(header.name)
        page.goto(url)
        page.get_by_text("Try a simulated sample").click()
        expect(page.locator("h1")).to_have_text("simulated PVC sample")

        post("", fs=360, name=NAME)
        page.goto(f"{url}/monitor/1")
        expect(page.locator("#state")).to_have_text("Waiting for the device")
        assert not page.evaluate(INKED)
        signal = recording()[0][:9000, 0].tolist()
        beats = post("/1/chunks", number=0, samples=signal).json()["beats"]
        labels = " ".join(beat["label"] for beat in beats)
        expect(page.get_by_role("img")).to_have_accessible_name(
            f"30 s on ECG paper. Beats: {labels}"
        )
        assert "V" in labels and page.evaluate(INKED) > 500
        rate = 60 / np.diff([beat["time_s"] for beat in beats]).mean()
        expect(page.locator("#rate")).to_contain_text(f" {rate:.0f} a minute")
        post("/1/chunks", number=3, samples=signal)
        expect(page.get_by_role("alert")).to_contain_text("waiting for 2 missing")
        post("/1/chunks", number=3, samples=signal, lost_samples=720, last=True)
        expect(page.get_by_role("alert")).to_have_text("Gap: 2.0 s of signal never came.")
        expect(page.locator("#state")).to_have_text("Finished")

        pages = (
            "",
            "history",
            "review",
            "results/1",
            "analyses",
            "monitor",
            "databases",
            "monitor/1",
        )
        for path in pages:
            page.goto(f"{url}/{path}")
            assert page.evaluate("document.documentElement.scrollWidth") == 320, path
        server.kill()
        expect(page.locator("#state")).to_have_text("No connection")


@pytest.mark.parametrize("width", [1280, 375])
def test_the_result_page_its_print_and_its_report(page, url, tmp_path, width):
    def upload(path):
        page.goto(url)
        page.set_input_files("[type=file]", path)
        page.click("#classify")
        expect(page.locator("h1")).to_have_text(path.name)

    def is_cut_off():
        return page.evaluate(CUT_OFF)

    page.set_viewport_size({"width": width, "height": 720})
    upload(path := written(tmp_path, "scp", ecg())[0])
    trace, numbers, form = (
        page.locator(selector).bounding_box()
        for selector in ("#trace svg:visible", "#measurements", "#review")
    )
    assert numbers["y"] < trace["y"] < 450 and not is_cut_off()
    assert form["x"] > trace["x"] + trace["width"] if width > 1000 else form["y"] > trace["y"]
    expect(page.locator("#measurements")).to_contain_text(
        f"QRS {ecgjax.measure(ecgjax.read_record(path)).qrs_ms:.0f} ms", use_inner_text=True
    )
    expect(page.locator("#device")).to_contain_text("Sinus rhythm")
    expect(page.locator("#review :checked")).to_have_count(0)

    page.get_by_text("Print layout").click()
    expect(page.locator(".printout")).to_contain_text("25 mm/s, 10 mm/mV")
    page.emulate_media(media="print")
    assert page.locator("svg").bounding_box()["width"] == pytest.approx(260 * 96 / 25.4, abs=1)
    assert page.locator("svg").get_attribute("viewBox").startswith("0 0 260 ")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper, landscape=True))) == 1
    page.emulate_media(media="screen")

    upload(
        written(tmp_path, "watch", ecg(30, diagnosis="PVC")[:, 1:])[0]
    )  # which the run cannot take
    expect(page.locator("#findings")).to_contain_text("the shipped ptbxl is used")
    assert not is_cut_off()
    page.get_by_text("Report of beats").click()
    expect(page.locator(".lead")).to_contain_text("could be analysed")
    assert page.locator("svg").count() and not is_cut_off()


def test_back_brings_no_hidden_value_along(page, url, tmp_path):
    page.goto(url)
    page.set_input_files("[type=file]", written(tmp_path, "npz", ecg())[0])
    page.get_by_text("Rate, units").click()
    page.locator("[name=age]").fill("81")
    page.get_by_text("Rate, units").click()
    expect(page.locator("#given")).to_have_text("Sent with the file: age 81.")
    page.click("#classify")
    expect(page.locator("h1 + p")).to_contain_text("age 81")
    page.go_back()
    expect(page.locator("[name=age]")).to_have_value("")


def test_reviewing_by_keyboard_beside_the_trace(page, url):
    def stored(number):
        return page.request.get(f"{url}{API}/results/{number}").json()

    def at(number):
        expect(page.locator("h1 + p")).to_contain_text(f"Result {number} ")
        expect(page.locator("#finder input")).to_be_focused()

    sent = {"file": ("a.npz", npz(ecg(seconds=20)[:, :2], leads=["I", "II"]))}
    first, second, third = (
        requests.post(f"{url}{API}/results", files=sent, timeout=60).json()["id"] for _ in range(3)
    )
    page.goto(f"{url}/results/{first}")
    at(first)
    button = page.locator("#next").bounding_box()
    assert button["y"] + button["height"] < 720  # in sight without scrolling
    page.get_by_label("Patient's id").press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("nothing is ticked")

    at(first)
    page.keyboard.type("no fin\ncomplete left\nflutter\n")
    words = "atrial flutter, complete left bundle branch block; and so conduction disturbance"
    expect(page.locator("#ticked")).to_have_text(f"Ticked: {words}.")
    with page.expect_event("dialog"):
        page.click("#skip", no_wait_after=True)
    page.locator("#trace select").select_option("10")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#trace")).to_contain_text("Unfiltered, 10 to 20")
    page.request.put(f"{url}{API}/results/{first}/review", data={"labels": ["SR"], "note": "mine"})
    page.keyboard.press("Control+Enter")
    expect(page.locator("#conflict")).to_contain_text(
        re.compile("sinus rhythm.*mine.*flutter", re.S)
    )
    at(first)
    page.keyboard.press("Control+Enter")
    at(second)
    page.keyboard.press("Alt+Enter")
    at(third)
    assert stored(first)["review"]["labels"] == ["AFLT", "CLBBB", "CD"]
    assert (stored(first)["earlier_reviews"][0]["note"], stored(second)["status"]) == (
        "mine",
        "confirmed",
    )


def test_the_findings_of_a_stream_are_retried_counted_and_paged(page, url):
    stream = page.request.post(f"{url}{API}/streams", data={"fs": 128}).json()["id"]
    times = np.concatenate([np.tile([0.8, 0.8, 0.8, 2.4], 28), np.full(80, 0.5)]).cumsum()
    signal = drawn(times, [NORMAL] * len(times), times[-1] + 0.5, 128, np.random.default_rng(0))
    signal[: 5 * 128] = 0
    for number, piece in enumerate(np.array_split(signal[:, 0], 3)):
        chunk = {"number": number, "samples": piece.tolist()}
        assert page.request.post(f"{url}{API}/streams/{stream}/chunks", data=chunk).ok
    page.route("**/episodes?*", lambda route: route.abort())
    page.goto(f"{url}/monitor/{stream}")
    expect(page.locator("#stale")).to_contain_text("could not be loaded")
    page.unroute("**/episodes?*")
    expect(page.locator("#episodes li").first).to_contain_text("ongoing since")
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator("#coverage")).to_contain_text(re.compile(r"9\d.*% .*Not analysed: flat"))
    page.get_by_role("button", name="pause: 27").click()
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#episodes li")).to_have_text([re.compile("^pause at 0 min")] * 2)
