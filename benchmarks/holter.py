"""Time and peak memory on 24 hours of two leads: MIT-BIH's 48 records, end to end. Linux only.

python benchmarks/holter.py MITDB
"""

import sys
import tempfile
from pathlib import Path

from memory import ecgjax
from timing import machine

if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        with Path(scratch, "day.dat").open("wb") as day:
            for part in sorted(Path(sys.argv[1]).glob("[12]??.dat")):
                day.write(part.read_bytes())
            length = day.tell() // 3
        signals = (f"day.dat 212 200 11 1024 0 0 0 {lead}\n" for lead in ("MLII", "V1"))
        Path(scratch, "day.hea").write_text(f"day 2 360 {length}\n" + "".join(signals))
        for command in ("analyze day --out report", "denoise day --out clean.hea"):
            print(f"{length / 360 / 3600:.1f} h, {command}: {ecgjax(scratch, command)}", flush=True)
