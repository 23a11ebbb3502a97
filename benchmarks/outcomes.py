"""Outcome studies on all of PTB-XL, by `ptbxl_quick`'s network and 1,000 steps.

    python benchmarks/outcomes.py PTBXL [joint] [alone] [site] [survival] [--seed N] [--set K=V]

`joint` learns four targets in one model, and `alone` each by itself, on the official folds. `site`
tests on site 2: once with no record of it in training, and once with half its patients there.
`survival` learns a **simulated** follow-up, whose hazard depends on age,
sex and the cardiologists' statements.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import machine

import ecgjax
from ecgjax.runtime._compile_cache import compile_cache
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline

TARGETS = {"sex": "binary", "age": "number", "weight": "number", "heart_axis": "class"}
LOG_HAZARDS = {"AFIB": 0.7, "CLBBB": 0.8, "ASMI": 0.6, "IMI": 0.4, "LVH": 0.4, "NORM": -0.5}


def trained(targets: dict[str, Any], **changes: Any) -> ecgjax.Predictor:
    settings = {"targets": targets, "seed": given.seed, **dict(x.split("=") for x in given.set)}
    return ecgjax.train(
        "ptbxl_quick", given.data, Path(tempfile.mkdtemp(dir=scratch)), settings | changes
    )


def show(title: str, scores: dict[str, Any]) -> None:
    for name, x in scores.items():
        key = "mae" if "mae" in x else "auc"
        low, high = x["intervals"][key]
        print(
            f"{title:12} {name:11} n {x['n']:5}  {key} {x[key]:.4f} ({low:.4f}-{high:.4f})",
            flush=True,
        )


def write(name: str, **columns: Any) -> Path:
    """A table beside the database's own, which still gives all other columns."""
    records = TABLE.filename_lr.str.rpartition("/")[2]
    pd.DataFrame({"record": records, **columns}).to_csv(path := Path(scratch, name), index=False)
    return path


def unseen_site() -> None:
    """Both models are scored on the same half of the site's patients."""
    is_tested = (TABLE.site == 2) & (TABLE.patient_id % 2 == 0)
    reference = write("tested.csv", tested=is_tested)
    common = {"data.reference": reference, "split.validation": 0.05}
    for title, column, value in (("unseen site", "site", 2), ("seen site", "tested", "True")):
        run = trained(TARGETS, **common, **{"split.column": column, "split.test_values": [value]})
        scores = ecgjax.evaluate(run, by="tested").metrics["targets"]
        show(title, {name: x["subgroups"]["tested"]["True"] for name, x in scores.items()})


def simulated_follow_up() -> None:
    rng = np.random.default_rng(0)
    risk = 0.05 * (TABLE.age.clip(upper=90).fillna(60) - 60) + 0.3 * (TABLE.sex == 0)
    risk += sum(
        size * TABLE.scp_codes.str.contains(f"'{code}'") for code, size in LOG_HAZARDS.items()
    )
    event, end = rng.exponential(25 * np.exp(-risk)), rng.uniform(0.5, 10, len(TABLE))
    reference = write("death.csv", death=event < end, years=np.minimum(event, end))
    death = {"kind": "event", "time": "years", "horizons": [1, 5]}
    run = trained(
        {"death": death}, **{"data.reference": reference, "covariates.columns": ["age", "sex"]}
    )
    print("on simulated follow-up:", ecgjax.evaluate(run, out=given.out), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["joint", "alone", "site", "survival"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--out", type=Path, help="a folder for the report of `survival`")
    given = parser.parse_args()
    TABLE = pd.read_csv(given.data / "ptbxl_database.csv")
    keep_freed_memory()
    start_steps_inline()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch, compile_cache():
        if "joint" in given.parts:
            show("joint", ecgjax.evaluate(trained(TARGETS)).metrics["targets"])
        for name in TARGETS if "alone" in given.parts else ():
            show("alone", ecgjax.evaluate(trained({name: TARGETS[name]})).metrics["targets"])
        if "site" in given.parts:
            unseen_site()
        if "survival" in given.parts:
            simulated_follow_up()
