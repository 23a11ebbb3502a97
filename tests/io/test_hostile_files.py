"""Damaged and malicious files end in a Record or in our own error."""

import os
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pydicom
import pytest
import scipy.io
from damage import MAX_BYTES
from formats import FLAGS, FORMATS, described, ecg, write_dicom, written
from helpers import ROOT

from ecgjax import EcgjaxError, read_record
from ecgjax.config._data_keys import Hints
from ecgjax.io import _limits
from ecgjax.io._recording import Recording

SIGNAL = ecg(seconds=1)


def refused(path, message, **flags):
    tracemalloc.start()
    try:
        with pytest.raises(EcgjaxError, match=f"{path.name}: .*{message}"):
            read_record(path, **flags)
        assert tracemalloc.get_traced_memory()[1] < MAX_BYTES
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_allowance(monkeypatch):
    """So that the bombs are quick to make."""
    monkeypatch.setattr(_limits, "ALWAYS_UNPACKED", 2**20)


@pytest.mark.slow
def test_truncated_and_altered_files():
    """In a process of its own, which a compiled reader could crash."""
    command = [sys.executable, ROOT / "tests/damage.py", "--cases", "50"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert (result.returncode, result.stderr) == (0, "")
    assert len(result.stdout.splitlines()) == len(FORMATS)


@pytest.mark.parametrize(
    "kind", [k for k in FORMATS if k not in ("csv", "tsv", "text", "hefei", "watch")]
)
def test_a_cut_file_is_never_taken_for_a_short_one(tmp_path, kind):
    path, flags = written(tmp_path, kind, SIGNAL)
    largest = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    os.truncate(largest, largest.stat().st_size * 2 // 3)
    if kind == "ishne":  # of which real files are short
        assert "its length is not the header's" in read_record(path).warnings[0]
        return
    with pytest.raises(EcgjaxError, match="copy it again"):
        read_record(path, **flags)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")] * 9)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", signal=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name, message in (("a.npy", "pickled"), ("b.npz", "pickled"), ("c.npy", "damaged")):
        refused(tmp_path / name, message, **FLAGS)
    np.savez(tmp_path / "d.npz", **described(SIGNAL), notes=trap)
    assert read_record(tmp_path / "d.npz").warnings == ("left out pickled objects: notes",)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("entity", ['"0"', 'SYSTEM "secret.txt"'])
def test_no_xml_entity_is_expanded(tmp_path, entity):
    path, _ = written(tmp_path, "muse", SIGNAL)
    text = path.read_text("latin-1").replace('SYSTEM "restecg.dtd"', f"[<!ENTITY e {entity}>]")
    path.write_text(text.replace("p7", "&e;"))
    refused(path, "declares XML entities")


@pytest.mark.parametrize("name", ["../first", "{}/first", r"..\first"])
def test_no_segment_is_outside_the_folder(tmp_path, name):
    text = written(tmp_path, "segments", SIGNAL)[0].read_text()
    (tmp_path / "in").mkdir()
    (tmp_path / "in/r.hea").write_text(text.replace("first", name.format(tmp_path)))
    refused(tmp_path / "in/r.hea", "outside its folder")


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_opens_no_other_file(tmp_path, way):
    other, _ = written(tmp_path / "other", "mat73", SIGNAL)
    path, _ = written(tmp_path, "mat73", SIGNAL)
    with h5py.File(path, "a") as file:
        del file["record/signal"]
        if way == "link":
            file["record/signal"] = h5py.ExternalLink(other, "record/signal")
        elif way == "storage":
            file.create_dataset("record/signal", (12, 500), "f8", external=[(other, 0, 48_000)])
        else:
            layout = h5py.VirtualLayout((12, 500), "f8")
            layout[:] = h5py.VirtualSource(other, "record/signal", (12, 500))
            file.create_virtual_dataset("record/signal", layout)
    refused(path, "links to data elsewhere")


def test_bombs(tmp_path, small_allowance):
    zeros = np.zeros((2**19, 12), np.int16)
    scipy.io.savemat(tmp_path / "a.mat", {"val": zeros}, do_compression=True)
    np.savez_compressed(tmp_path / "b.npz", zeros)
    write_dicom(tmp_path / "c.dcm", zeros, pydicom.uid.DeflatedExplicitVRLittleEndian)
    with h5py.File(written(tmp_path, "mat73", SIGNAL)[0], "a") as file:
        file.create_dataset("huge", (2**31, 12), "f4", chunks=(64, 12))
    path, _ = written(tmp_path / "wfdb", "segments", SIGNAL)
    path.write_text("r/2 12 500\nfirst 250\n~ 900000000\n")
    for bomb in (*tmp_path.glob("*.*"), path):
        refused(bomb, "would unpack to more than")


def test_sizes_that_headers_claim(tmp_path):
    path, _ = written(tmp_path, "wfdb", SIGNAL)
    text = path.read_text()
    for old, new, message in (
        ("500 500", "500 500000000", "shorter than the header says"),
        ("500 500", "500 5000000000", "more samples than the limit"),
        ("500 500", "0.0001 500", "lasts 58 days"),
        (".dat 16", ".dat 16x9999999", "shorter than"),
        (".dat 16", ".dat 16:99999999", "shorter than"),
        ("r.dat 16", "r.dat 16\n" * 50 + "r.dat 16", "612 channels, over the limit"),
    ):
        path.write_text(text.replace(old, new))
        refused(path, message)

    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (2**32, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    refused(tmp_path / "a.npz", "too short for the shape")
    (tmp_path / "a.csv").touch()
    os.truncate(tmp_path / "a.csv", _limits.MAX_BYTES + 1)  # which takes no room
    refused(tmp_path / "a.csv", "over the limit of 128.0 GiB")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_type_code_that_would_crash_scipy(tmp_path, compressed):
    scipy.io.savemat(tmp_path / "a.mat", {"val": SIGNAL})
    data = (tmp_path / "a.mat").read_bytes()
    body = data[128:].replace(
        struct.pack("<II", 9, SIGNAL.nbytes), struct.pack("<II", 14, SIGNAL.nbytes)
    )
    if compressed:
        body = struct.pack("<II", 15, len(zlib.compress(body))) + zlib.compress(body)
    (tmp_path / "a.mat").write_bytes(data[:128] + body)
    refused(tmp_path / "a.mat", "not a MATLAB file")


def test_a_week_of_twelve_leads_is_within_the_limits(tmp_path):
    path, _ = written(tmp_path, "wfdb", SIGNAL)
    samples = 7 * 86_400 * 1000
    path.write_text(path.read_text().replace("500 500", f"1000 {samples}"))
    os.truncate(tmp_path / "r.dat", samples * 24)
    recording = Recording(path, Hints())
    assert recording.read(samples - 5, samples + 5).shape == (5, 12)
    np.testing.assert_allclose(recording.read(0, 500), SIGNAL, atol=1e-6)
