"""Uploads through the API: every format, and files that are wrong."""

import io
import json
import re
import shutil
import zipfile

import numpy as np
import pytest
from formats import FLAGS, FORMATS, ecg, written
from helpers import LEADS, counts, read_json, write_challenge
from PIL import Image
from servers import loaded, npz, opened, words_of

import ecgjax
from ecgjax.runs._shipped import FOLDER

SIGNAL = ecg(seconds=4)


@pytest.fixture
def client(served, tmp_path):
    with opened(served, tmp_path / "db", max_upload_mb=1, max_duration_s=30) as client:
        yield client


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "watch"])  # it has one lead
def test_every_format_gets_the_librarys_answer(client, ensemble, tmp_path, kind):
    path, flags = written(tmp_path / "sent", kind, ecg() if kind == "hefei" else SIGNAL)
    result = client.upload(*sorted(path.parent.iterdir()), **flags)
    record = ecgjax.read_record(path, **flags)
    (expected,) = ecgjax.load(ensemble).predict(record)
    np.testing.assert_allclose(list(result["probabilities"].values()), expected, atol=1e-7)
    assert result["file"] == ("r.hea" if kind == "challenge" else path.name)
    assert (result["warnings"], result["record"]["leads"]) == ([], list(record.leads))
    assert (result["patient"], result["record"]["age"]) == (record.patient, record.age)


@pytest.mark.parametrize("combine", ["mean", "vote"])
def test_the_answer_is_that_of_predict(cli, served, ensemble, unseen, tmp_path, combine):
    headers = sorted(unseen.glob("*.hea"))[:6]
    flags = "--json", "--combine", combine  # one file at a time, as a batch rounds otherwise
    expected = [json.loads(cli("predict", ensemble, x, *flags).out)[0] for x in headers]
    served_runs = loaded(*sorted(ensemble.glob("m?")), combine=combine)
    assert (served_runs.classifier_model.id == served.classifier_model.id) == (combine == "mean")
    with opened(served_runs, tmp_path / "db") as client:
        for header, answer in zip(headers, expected, strict=True):
            result = client.upload(header.with_suffix(".dat"), header)
            assert "simulated" in answer["warnings"].pop()
            assert "trained on simulated" in result["model"]["warnings"][-1]
            for member in answer["members"]:
                member["run"] = member["run"].rpartition("/")[2]
            assert {key: result[key] for key in answer} == answer | {"file": header.name}
            assert "not a medical device" in result["notice"]


def test_attribution_is_the_librarys_and_is_drawn_where_it_lies(client, ensemble):
    signal = ecg(seconds=25, diagnosis="PVC")
    result = client.upload(("a.npz", npz(signal.astype(np.float32))))
    explanation = ecgjax.load(ensemble).explain(ecgjax.Record(signal, 500, LEADS))
    shares, page, given = explanation.attribution, int(10 * explanation.fs), result["attribution"]
    assert given["target"] == explanation.target == result["prediction"]
    np.testing.assert_allclose(list(given["by_lead"].values()), shares.sum(axis=0), atol=1e-4)
    expected = [shares[start : start + page].sum() for start in (0, page, 2 * page)]
    np.testing.assert_allclose(given["by_page"], expected, atol=1e-4)

    row, lead = np.unravel_index(shares.argmax(), shares.shape)
    start_s, into_s = 10 * (row // page), row % page / explanation.fs
    picture = client.api("GET", f"/results/1/trace.png?start_s={start_s}")
    pixels = np.asarray(Image.open(io.BytesIO(picture)), float)
    y, x = np.unravel_index((pixels[..., 2] - pixels[..., 0]).argmax(), pixels.shape[:2])
    mm = 25.4 / 140
    assert abs((x * mm - 18) / 25 - into_s) < 0.1
    assert (y * mm - 21) // 20 == lead
    assert "ends at 25 s" in client.api("GET", "/results/1/trace.png?start_s=25", 404)["error"]


def test_fields_are_asked_for_and_then_used(client, tmp_path):
    path, flags = written(tmp_path, "npy", np.rint(SIGNAL * 1000))
    refusal = client.upload(path, status=422, fs="", units=" ")
    assert refusal["fields"] == ["fs", "units", "leads"]
    assert refusal["error"].startswith("r.npy: does not state its sampling rate")
    assert "--" not in refusal["error"]
    result = client.upload(path, **flags | {"units": "uV"}, age=81, sex="female")
    same = client.upload(("b.npz", npz(SIGNAL, age=81, sex="F")))
    assert result["probabilities"] == pytest.approx(same["probabilities"], abs=1e-6)
    assert result["probabilities"] != client.upload(("c.npz", npz(SIGNAL)))["probabilities"]
    assert client.upload(("d.npz", npz(SIGNAL)), fs=250, status=422)["fields"] == ["fs"]


def test_signal_warnings_reach_the_result(client):
    sent = ("a.npz", npz(SIGNAL * (np.arange(12) != 8))), ("notes.pdf", b"%PDF")
    flat, beside = client.upload(*sent)["warnings"]
    assert "V3" in flat and "flat" in flat
    assert beside == "left out the files beside it: notes.pdf"
    assert flat in client.get("/results/1").text
    (short,) = client.upload(("a.npz", npz(SIGNAL[:450])))["warnings"]
    assert short.startswith("it lasts only 0.9 s")


def test_one_sample_over_ten_seconds_is_no_second_page(client):
    result = client.upload(("a.npz", npz(ecg(seconds=11)[:5001])))
    assert result["attribution"]["by_page"] == pytest.approx([1])


def test_a_pair_is_found_under_other_names(client, tmp_path):
    header = write_challenge(tmp_path, "心电", counts(), comments=["# Age: 50", "# 心电.mat"])
    text, samples = header.read_text(), header.with_suffix(".mat").read_bytes()
    expected = client.upload(header, header.with_suffix(".mat"))["probabilities"]
    for content, names in [
        (text.encode(), ("renamed.hea", "renamed.mat")),
        (text.encode(), ("OTHER.HEA", "心电.MAT")),
        (text.encode("gbk"), ("a/b/心电.hea", "../心电.mat")),
        (text.replace("\n", "\r\n").encode("utf-16"), ("心电.hea", "心电.mat")),
    ]:
        result = client.upload((names[0], content), (names[1], samples))
        assert (result["file"], result["probabilities"]) == (names[0], expected)


def bomb():
    with zipfile.ZipFile(
        file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=3
    ) as packed:
        packed.writestr("signal.npy", bytes(2**20))
        packed.infolist()[0].file_size = 2**29
    return file.getvalue()


def compressed(signal, fs):
    np.savez_compressed(file := io.BytesIO(), signal=signal, fs=fs, units="mV", leads=LEADS)
    return file.getvalue()


HEADER = b"a 1 500 10\n%s 16 200/mV 16 0 0 0 0 II\n"
WRONG = {
    "none": ([], 400, "no file was sent"),
    "none chosen": ([("", b"")], 400, "no file was sent"),
    "empty": ([("a.mat", b"")], 400, "a.mat: is empty"),
    "empty header": ([("a.hea", b""), ("a.dat", b"12")], 422, "a.hea: the header is empty"),
    "picture": ([("a.png", b"\x89PNG\r\n" * 9)], 422, "a.png: is not in a format that we read"),
    "cut short": ([("a.npz", npz(SIGNAL)[:9000])], 422, "a.npz: is damaged or cut short"),
    "no header": ([("a.dat", bytes(99))], 422, "a.dat: has no header; put a.hea beside it"),
    "no samples": ([("a.hea", HEADER % b"a.dat")], 422, "a.hea: its signal file a.dat is missing"),
    "outside": ([("a.hea", HEADER % b"../db")], 422, "a.hea: the header names '../db', outside"),
    "two": ([("a.npz", npz(SIGNAL)), ("b.npz", npz(SIGNAL))], 422, "2 records (a.npz, b.npz)"),
    "twice": ([("a.npz", b"1"), ("A.npz", b"2")], 422, "A.npz: was sent twice"),
    "flat": ([("a.npz", npz(SIGNAL * 0))], 422, "a.npz: every lead is flat"),
    "large": ([("a.mat", bytes(2**20 + 2**17))], 413, "limit is 1 MB"),
    "long": ([("a.npz", npz(SIGNAL, fs=50))], 413, "a.npz: lasts 40 s at 50 Hz, over"),
    "rate": ([("a.npz", npz(SIGNAL, fs=5e8))], 422, "a.npz: the sampling rate is 5e+08 Hz"),
    "dense": ([("a.npz", compressed(np.ones((2**18, 12), "i1"), 1e4))], 413, "2,097,152 samples"),
    "bomb": ([("a.npz", bomb())], 422, "a.npz: would unpack to more than"),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_file_gets_its_cause_and_leaves_no_row(client, case):
    files, status, cause = WRONG[case]
    error = client.upload(*files, status=status)["error"]
    assert cause in error and "/tmp" not in error
    page = client.submit("/", file=[(io.BytesIO(content), name) for name, content in files])
    assert page.status_code == status
    assert cause.replace("'", "&#39;") in page.text
    assert client.find() == []


def test_a_file_cannot_take_the_servers_memory(client):
    """It is within the hundredfold that the command line lets a file unpack to."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as packed:
        packed.writestr("signal.npy", bytes(99))
        packed.infolist()[0].file_size = 2**27 + 2**20
    error = client.upload(("a.npz", file.getvalue()), status=422)["error"]
    assert "needs 258 MiB of memory" in error and "there are 256 MiB" in error


@pytest.mark.parametrize(
    "field", [{"fs": "fast"}, {"fs": "nan"}, {"fs": -1}, {"units": "kg"}, {"age": 500}, {"rate": 1}]
)
def test_a_wrong_field_is_named(client, field):
    error = client.upload(("a.npz", npz(SIGNAL)), status=422, **FLAGS | field)["error"]
    assert next(iter(field)) in error


def test_runs_are_sorted_by_their_job(cli, served, runs, tmp_path):
    denoiser = shutil.copytree(FOLDER / "mitdb_denoiser", tmp_path / "mine")
    served_runs = loaded(denoiser, runs[0])
    assert [member.run for member in served_runs.monitor_model.members] == ["holter_beats", "mine"]
    assert served_runs.monitor_model.id == served.monitor_model.id  # it is the weights that count
    assert served_runs.classifier_model.id != loaded(runs[1]).classifier_model.id
    assert [member.run for member in loaded(denoiser).classifier_model.members] == ["ptbxl"]
    with pytest.raises(ecgjax.EcgjaxError, match="mine: does the same job as"):
        loaded(runs[0], FOLDER / "mitdb_denoiser", denoiser)


def paths_in(page):
    """The height of each sheet of a page, and the extent of its traces, in mm."""
    for sheet in re.findall(r"(?s)<svg.*?</svg>", page):
        traces = re.findall(r'<path d="M([^"]*)" transform', sheet)
        numbers = (np.array(re.findall(r"-?\d+", trace), int) for trace in traces)
        heights = [x[1::2].cumsum() / 20 for x in numbers]
        yield float(re.search(r'height="([\d.]+)mm', sheet)[1]), heights, sheet


@pytest.mark.parametrize(("peak_mv", "gain"), [(3.5, 10), (5.5, 5), (30, None)])
def test_a_tall_wave_is_whole_or_marked(client, peak_mv, gain):
    signal = ecg()
    signal[:, 0] -= np.median(signal[:1250, 0])
    signal[600, 0] = peak_mv
    client.upload(("a.npz", npz(signal)))
    for path, mm_per_mv in (("/results/1", 10), ("/results/1/print", gain)):
        page = client.get(path).text
        _, (lead, *_), sheet = next(paths_in(page))
        assert ("cut off" in sheet) == (gain is None)
        if gain:
            assert np.median(lead) - lead.min() == pytest.approx(mm_per_mv * peak_mv, abs=0.5)
            assert lead.min() > 0 and ("half gain" in page) == (mm_per_mv == 5)


def test_every_lead_and_all_of_a_watchs_seconds_are_printed(client):
    more = [*LEADS, "V7", "V8", "V9"]
    client.upload(("a.npz", npz(SIGNAL[:, [*range(12), 9, 10, 11]], leads=more)))
    sheets = [sheet for *_, sheet in paths_in(client.get("/results/1/print").text)]
    names = [set(re.findall(r'bold">(\w+)<', sheet)) for sheet in sheets]
    assert names == [set(LEADS), {"V7", "V8", "V9"}]

    client.upload(("b.npz", npz(ecg(seconds=30)[:, :1], leads=["I"])))
    for start_s in (0, 10, 20):
        page = client.get(f"/results/2/print?start_s={start_s}")
        assert len(next(paths_in(page.text))[1]) == 3 and "0 to 30 s of 30." in words_of(page)


def test_the_report_warns_of_units_and_offers_its_tables(client, cli, tmp_path):
    (file := tmp_path / "a.npz").write_bytes(npz(1000 * ecg(seconds=21)))
    cli("analyze", file, "--out", tmp_path / "out")
    client.upload(file)
    (warning,) = [x for x in read_json(tmp_path / "out/summary.json")["warnings"] if "units" in x]
    report = client.get("/results/1/report")
    assert warning in words_of(report)
    for name in set(re.findall(r'href="(\w+\.csv)"', report.text)) | {"gaps.csv"}:
        assert client.get(f"/results/1/{name}").data == (tmp_path / "out" / name).read_bytes()
