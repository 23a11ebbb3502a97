"""Load-test a server that this script starts on loopback: one client, 16 clients, 50 devices.

    python benchmarks/serve.py out/demo/seed? --records cpsc2018 --holter mitdb/200.hea

The clients run on the same machine. A --database must be empty, and is left full.
"""

import argparse
import runpy
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import requests
from timing import machine

import ecgjax

Device = runpy.run_path(str(Path(__file__).parents[1] / "examples/replay.py"))["Device"]
CHUNK_S = 5


@contextmanager
def server(runs: Sequence[str], database: str | None) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        flags = "--port=0", f"--database={database or Path(scratch, 'db')}"
        command, began = [sys.executable, "-m", "ecgjax", "serve", *runs, *flags], time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                url = process.stdout.readline().strip() or sys.exit("the server did not start")
                print(f"ready after {time.monotonic() - began:.0f} s")
                yield url
                status = Path(f"/proc/{process.pid}/status").read_text()
                print(f"peak memory {int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f} MiB")
            finally:
                process.terminate()


def spread(seconds: Sequence[float]) -> str:
    median, high, most = 1000 * np.percentile(seconds, [50, 95, 100])
    return f"median {median:.0f} ms, 95th percentile {high:.0f} ms, longest {most:.0f} ms"


def history(url: str) -> dict[int, Any]:
    rows, page = {}, 1
    while found := get(f"{url}/api/v1/results?per_page=200&page={page}")["results"]:
        rows, page = rows | {result["id"]: result for result in found}, page + 1
    return rows


def get(url: str) -> Any:
    return requests.get(url, timeout=60).json()


def uploads(url: str, headers: Sequence[Path], clients: int, count: int) -> bool:
    local, before = threading.local(), history(url)

    def send(index: int) -> tuple[float, Any]:
        header = headers[index % len(headers)]
        files = [("file", (p.name, p.read_bytes())) for p in header.parent.glob(f"{header.stem}.*")]
        session = vars(local).setdefault("session", requests.Session())
        began = time.monotonic()
        response = session.post(f"{url}/api/v1/results", files=files, timeout=60)
        return time.monotonic() - began, response.json() if response.ok else None

    began = time.monotonic()
    with ThreadPoolExecutor(clients) as pool:
        seconds, answers = zip(*pool.map(send, range(count)), strict=True)
    rate, stored, errors = count / (time.monotonic() - began), history(url), answers.count(None)
    lost = sum(stored.get(answer["id"]) != answer for answer in answers if answer)
    print(
        f"{clients} client(s), {count} uploads: {errors} errors, {len(stored) - len(before)} new "
        f"rows, {lost} lost or changed; {rate:.1f} a second; {spread(seconds)}"
    )
    return not errors and not lost and len(stored) - len(before) == count


def devices(url: str, record: ecgjax.Record, count: int, duration_s: int) -> bool:
    """All send at the same moments, which is the hardest case. None tries again."""
    fs, size, length = record.fs, round(CHUNK_S * record.fs), round(duration_s * record.fs)
    starts = np.linspace(0, len(record.signal) - length, count).astype(int)
    signals, barrier = [record.signal[s : s + length, 0] for s in starts], threading.Barrier(count)

    def stream(signal: np.ndarray) -> tuple[list[float], list[tuple[int, str]]]:
        device, delays, beats = Device([url], patience_s=0), [], []
        number = device.start("benchmark", fs, "II")
        barrier.wait(60)
        began = time.monotonic()
        for answer in device.replay(number, signal, size, CHUNK_S):
            delays.append(time.monotonic() - began - CHUNK_S * answer["number"])
            beats += [(beat["sample"], beat["label"]) for beat in answer["beats"]]
        return delays, beats

    def alone(signal: np.ndarray) -> list[tuple[int, str]]:
        analyzer = ecgjax.Analyzer(fs)
        return [(beat.sample, beat.label) for beat in analyzer.feed(signal) + analyzer.finish()]

    with ThreadPoolExecutor(count) as pool:
        each, beats = zip(*pool.map(stream, signals), strict=True)
    delays = np.concatenate(each)
    late = (delays > CHUNK_S).sum()
    same = sum(got == alone(signal) for got, signal in zip(beats, signals, strict=True))
    print(
        f"{count} devices, {len(delays)} chunks: {late} answered after the next was due, {same} "
        f"streams with the beats of one process; {spread(delays)}"
    )
    return not late and same == count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--records", type=Path, required=True, help="a folder of WFDB records")
    parser.add_argument("--holter", type=Path, required=True, help="a long recording")
    parser.add_argument("--database")
    parser.add_argument("--devices", type=int, default=50)
    options = parser.parse_args()
    print(machine())
    headers = sorted(options.records.rglob("*.hea"))
    with server(options.runs, options.database) as url:
        sound = [
            uploads(url, headers, clients=1, count=200),
            uploads(url, headers, clients=16, count=1000),
            devices(url, ecgjax.read_record(options.holter), options.devices, duration_s=120),
        ]
    sys.exit(not all(sound))


if __name__ == "__main__":
    main()
