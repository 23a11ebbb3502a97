"""Paired bootstrap comparison of two evaluations on the same records."""

from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.evaluation.scoring._scored import Scored, read_scored
from ecgjax.metrics._bootstrap import interval, paired
from ecgjax.metrics._classification import Scores


def compare_folders(a: Path, b: Path) -> Scores:
    """Compare two evaluation folders. Every difference is `b` minus `a`."""
    first, second = read_scored(a), read_scored(b)
    if first.task != second.task:
        raise EcgjaxError(f"{a} is of {first.task}, and {b} of {second.task}; compare one task")
    if set(first.outputs) != set(second.outputs):
        raise EcgjaxError(
            f"{a} and {b} have different classes or targets ({some(first.outputs)}; "
            f"{some(second.outputs)}); evaluate classifiers with the same --card"
        )
    sides = (a, first, second), (b, second, first)
    extras = [(folder, [n for n in x.cases if n not in y.cases]) for folder, x, y in sides]
    if lone := [f"{len(names)} only in {at} ({some(names)})" for at, names in extras if names]:
        raise EcgjaxError(
            f"different records were scored: {', and '.join(lone)}; evaluate both on one set"
        )
    if other := [name for name, truth in first.cases.items() if truth != second.cases[name]]:
        raise EcgjaxError(
            f"{a} and {b} give {some(other)} different labels; use one --reference for both"
        )
    warnings = [f"{folder}: {text}" for folder, scored, _ in sides for text in scored.warnings]
    facts = {"simulated": first.simulated, "warnings": warnings}
    return {"a": str(a), "b": str(b), **compare(first, second), **facts}


def compare(first: Scored, second: Scored) -> Scores:
    """Paired differences between two evaluations of the same cases, which may be in any order."""
    rows = {name: row for row, name in enumerate(first.cases)}
    order = [rows[name] for name in second.cases]
    a, b, draws = paired(first.figures, lambda x: second.figures(x[:, order]), first.patients)
    result: Scores = {"n": len(rows), "patients": int(first.patients.max()) + 1}
    for key in a:
        table = result
        for name in key[:-1]:
            table = table.setdefault(name, {})
        values = {"a": a[key], "b": b[key], "difference": b[key] - a[key]}
        table[key[-1]] = {name: float(x) if np.isfinite(x) else None for name, x in values.items()}
        count = first.counts.get(key[:-1], len(rows))
        table[key[-1]] |= {"interval": interval(draws[key]), "n": count}
    return result
