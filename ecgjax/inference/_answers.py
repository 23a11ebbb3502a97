"""An answer for each of some files, from a run or an ensemble."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, naming
from ecgjax._files import printable
from ecgjax.config._schema import Hints
from ecgjax.evaluation._ensemble import Combine, answer_text, choose, group_members, thresholds_of
from ecgjax.evaluation._tables import Table, figure
from ecgjax.inference._predictor import predict_records
from ecgjax.io._read import read_record
from ecgjax.signal._preprocess import lead_warnings
from ecgjax.training._run import Run

Answer = dict[str, Any]


def answer_files(
    runs: Sequence[Run], files: Sequence[Path], hints: Hints, combine: Combine
) -> Iterator[Answer]:
    """In the form that `predict --json` prints."""
    runs[0].require("records", "predict")
    groups, classes = group_members(runs), runs[0].manifest.classes

    def verdict(members: np.ndarray, voters: Sequence[Run]) -> Answer:
        mean = members.mean(axis=0)[0].round(8).tolist()
        (chosen,) = choose(members, combine, thresholds_of(voters))
        return {
            "prediction": answer_text(chosen, classes),
            "classes": list(compress(classes, chosen)),
            "probabilities": dict(zip(classes, mean, strict=True)),
        }

    for file in files:
        try:
            record = read_record(file, hints.fs, hints.units, hints.leads)
            members = predict_records(groups, [record])
            if not np.isfinite(members).all():
                raise EcgjaxError("the model overflows on it; check its units")
        except EcgjaxError as error:
            yield {"file": printable(str(file)), "error": printable(str(naming(file, error)))}
            continue
        flat = (text for group in groups for text in lead_warnings(record, group.settings))
        yield {
            "file": printable(str(file)),
            **verdict(members, runs),
            "members": [
                {"run": printable(str(run.folder)), **verdict(member[None], [run])}
                for run, member in zip(runs, members, strict=True)
            ],
            "warnings": [*record.warnings, *dict.fromkeys(flat)],
        }


def answer_table(results: Sequence[Answer]) -> Table:
    table = [["File", "Prediction", *results[0]["probabilities"], "Members that agree"]]
    for result in results:
        votes = [member["prediction"] for member in result["members"]]
        agreeing = f"{votes.count(result['prediction'])} of {len(votes)}"
        probabilities = map(figure, result["probabilities"].values())
        table.append([result["file"], result["prediction"] or "none", *probabilities, agreeing])
    return table if len(votes) > 1 else [row[:-1] for row in table]
