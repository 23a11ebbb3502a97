"""Buckets, and file systems that neither rename a folder nor lock."""

import fcntl
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, TINY, exact_result

import ecgjax

ISOLATED = ["unshare", "--user", "--map-root-user", "--net"]


@pytest.mark.slow
def test_a_job_in_a_bucket_survives_kills_and_is_evaluated_there():
    if not shutil.which("ip") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace, and iproute2")
    command = [*ISOLATED, sys.executable, ROOT / "tests/bucket_job.py", "--kills=1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert not done.returncode, done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", *TINY, "--out", "s3://b/run"], "s3://b/run: s3:// is not supported"),
        (["train", *TINY, "--out", "run", "--data", "https://b/c"], "https:// is not supported"),
        (["train", *TINY, "--out", "gs://"], "names no bucket"),
        (["evaluate", "hdfs://b/run", "--out", "out"], "hdfs:// is not supported"),
        (["export", "ptbxl", "--out", "gs://b/m.onnx"], "gs://b/m.onnx: must be a local path"),
        (["data", "simulate", "--out", "gs://b/c"], "must be a local path"),
    ],
)
def test_no_address_becomes_a_local_folder(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in cli.fails(*arguments)
    with pytest.raises(ecgjax.EcgjaxError, match="az:// is not supported"):
        ecgjax.train("demo", out="az://b/run")
    assert not list(tmp_path.iterdir())


def test_no_lock_and_no_renamed_folder_is_needed(cli, runs, simulated, tmp_path, monkeypatch):
    def only_files(rename):
        def call(source, *more, **options):
            assert not (str(source).startswith(str(tmp_path)) and os.path.isdir(source))  # noqa: PTH112
            return rename(source, *more, **options)

        return call

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, only_files(getattr(os, name)))
    monkeypatch.delattr(fcntl, "flock")
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    cli("train", *TINY, "--data", simulated, "--out", tmp_path / "run")
    assert exact_result(tmp_path / "run") == exact_result(runs[0])
