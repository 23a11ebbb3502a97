"""A device for `ecgjax serve`: it sends one lead of a recording, and prints the beats it gets back.

    python examples/replay.py holter.hea --server http://127.0.0.1:8000

The access token, if the server has one, is taken from ECGJAX_TOKEN.
"""

import argparse
import itertools
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import requests

import ecgjax


class Device:
    """A client that uses the servers round-robin, and retries a failed request on the next one."""

    def __init__(self, servers: Sequence[str], patience_s: float = 120) -> None:
        self._servers, self._patience_s = itertools.cycle(servers), patience_s
        self._session = requests.Session()
        if token := os.environ.get("ECGJAX_TOKEN"):
            self._session.headers["Authorization"] = f"Bearer {token}"

    def post(self, path: str, body: dict[str, Any]) -> Any:
        deadline = time.monotonic() + self._patience_s
        while True:
            address = f"{next(self._servers).rstrip('/')}/api/v1{path}"
            try:
                response = self._session.post(address, json=body, timeout=30)
            except requests.RequestException as error:
                if isinstance(error, ValueError):  # such as a wrong address
                    raise
                # The chunk may or may not have been stored. Repeating it is safe either way.
                cause = "no response"
            else:
                if response.ok:
                    return response.json()
                cause = response.text.strip()[:500]
                if response.status_code < 500:
                    raise ConnectionError(f"{address}: {cause}")
            if time.monotonic() > deadline:
                raise ConnectionError(f"{address}: {cause}")
            print(f"{address}: {cause}; trying again", file=sys.stderr)
            time.sleep(1)

    def start(self, name: str, fs: float, lead: str) -> int:
        return self.post("/streams", {"name": name, "fs": fs, "lead": lead})["id"]

    def replay(self, stream: int, signal: Any, size: int, every_s: float) -> Iterator[Any]:
        """Send a signal in mV in chunks of `size` samples, and yield each response."""
        began = time.monotonic()
        for number, start in enumerate(range(0, len(signal), size)):
            time.sleep(max(began + number * every_s - time.monotonic(), 0))
            samples = [x if math.isfinite(x) else None for x in signal[start:][:size].tolist()]
            chunk = {"number": number, "samples": samples, "last": start + size >= len(signal)}
            yield self.post(f"/streams/{stream}/chunks", chunk)


def main() -> None:
    parser = argparse.ArgumentParser(description="Replay a recording to `ecgjax serve`.")
    parser.add_argument("file")
    parser.add_argument("--server", action="append", help="may be repeated; default: port 8000")
    parser.add_argument("--lead", help="default: II, or else the first")
    parser.add_argument("--chunk-s", type=float, default=5)
    parser.add_argument("--speed", type=float, default=1, help="times real time; 0 is at once")
    parser.add_argument("--fs", type=float, help="for files that do not state it")
    parser.add_argument("--units", help="for files that do not state them")
    parser.add_argument("--leads", help="for files that do not state them")
    options = parser.parse_args()
    servers = options.server or ["http://127.0.0.1:8000"]

    record = ecgjax.read_record(options.file, options.fs, options.units, options.leads)
    lead = options.lead or ("II" if "II" in record.leads else record.leads[0])
    if lead not in record.leads:
        parser.error(f"{options.file} has no lead {lead}, only {', '.join(record.leads)}")
    device, size = Device(servers), max(round(options.chunk_s * record.fs), 1)
    stream = device.start(record.name + " (simulated)" * record.simulated, record.fs, lead)
    print(f"watch it at {servers[0].rstrip('/')}/monitor/{stream}", file=sys.stderr)
    every_s = size / record.fs / options.speed if options.speed > 0 else 0
    print("sample,time_s,label")
    for reply in device.replay(stream, record.signal[:, record.leads.index(lead)], size, every_s):
        for beat in reply["beats"]:
            print(f"{beat['sample']},{beat['time_s']:.3f},{beat['label']}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (ecgjax.EcgjaxError, OSError) as error:
        sys.exit(f"error: {error}")
