"""Claims on a folder, which need none of the file system's locks."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecgjax import EcgjaxError
from ecgjax.runtime import _lock
from ecgjax.runtime._lock import Claim, confirm, locked


def test_one_at_a_time(tmp_path):
    inside = []

    def work(_):
        with locked(tmp_path):
            inside.append(None)
            time.sleep(0.01)
            count = len(inside)
            inside.pop()
        return count

    assert set(ThreadPoolExecutor(6).map(work, range(18))) == {1}
    assert not list(tmp_path.iterdir())


def test_a_killed_job_here_is_not_waited_for(tmp_path, monkeypatch):
    program = (
        "import os, sys, pathlib; from ecgjax.runtime._lock import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
    (left,) = tmp_path.iterdir()
    monkeypatch.setattr(_lock, "LAPSE_S", float("inf"))
    with locked(tmp_path, "busy"):
        assert not left.exists()


@pytest.mark.slow
def test_a_job_elsewhere_holds_it_while_it_renews(tmp_path, monkeypatch):
    monkeypatch.setattr(_lock, "_RENEW_S", 0.1)
    with monkeypatch.context() as patch:
        patch.setattr(_lock, "_machine", lambda: "elsewhere")
        theirs = Claim(tmp_path, "all")
    with pytest.raises(EcgjaxError, match="busy"), locked(tmp_path, "busy"):
        pass
    with locked(tmp_path, "busy", topic="other"):
        pass

    theirs.release()
    theirs.path.write_text(str(time.time()))  # as a kill would have left it
    monkeypatch.setattr(_lock, "LAPSE_S", 0.6)
    with locked(tmp_path, "busy"):
        assert not theirs.path.exists()


def test_a_job_that_lost_its_claim_may_not_write(tmp_path):
    with locked(tmp_path):
        confirm(tmp_path)
        next(tmp_path.iterdir()).unlink()
        with pytest.raises(EcgjaxError, match="taken it over"):
            confirm(tmp_path)
