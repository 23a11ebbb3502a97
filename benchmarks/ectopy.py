"""Score `Analyzer` on 12-lead databases that label ectopy per record, not per beat.

python benchmarks/ectopy.py FOLDER...
"""

import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ecgjax import Analyzer, EcgjaxError, read_record
from ecgjax.config._recipes import load_card
from ecgjax.data._classes import LabelMap

if __name__ == "__main__":
    card = load_card("cpsc2018")
    to_classes, names = LabelMap(card), list(card.classes)
    counts: Counter[tuple[str, str]] = Counter()
    for header in (path for folder in sys.argv[1:] for path in sorted(Path(folder).rglob("*.hea"))):
        with suppress(EcgjaxError):
            record = read_record(header)
            given = {names[index] for index in to_classes(record.labels)}
            group = next((name for name in ("PVC", "PAC", "AF") if name in given), "other")
            analyzer = Analyzer(record.fs, record.leads)
            labels = {beat.label for beat in analyzer.feed(record.signal) + analyzer.finish()}
            counts.update((group, label) for label in ("records", *labels))
    for group in ("PVC", "PAC", "AF", "other"):
        print(
            f"{group:6}{counts[group, 'records']:5} records: {counts[group, 'V']:4} with a V beat, "
            f"{counts[group, 'S']:4} with an S beat"
        )
