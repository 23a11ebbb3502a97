"""The files that `predict --out` and `embed` write, a row at a time."""

import base64
import json
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import replacing, write_csv
from ecgjax._progress import warn
from ecgjax.inference._answers import UNREADABLE, Answer
from ecgjax.tasks._covariates import Covariate, doubts_in_words


def write_predictions(out: Path, answers: Iterable[Answer], outputs: Sequence[str]) -> None:
    if out.suffix.lower() == ".jsonl":
        with replacing(out) as file:
            file.writelines(json.dumps(answer).encode() + b"\n" for answer in answers)
        return

    def cells(answer: Answer) -> list[Any]:
        numbers = answer.get("values") or answer.get("probabilities") or {}
        if answer.get("prediction") == UNREADABLE:  # whose probabilities mean nothing
            numbers = {}
        decisions = (f"{name}={x}" for name, x in answer.get("decisions", {}).items())
        return [
            answer["file"],
            answer.get("prediction", ";".join(decisions)),
            *map(numbers.get, outputs),
            {True: "true", False: "false", None: None}[answer.get("acceptable")],
            "; ".join(answer.get("warnings", ())),
            answer.get("error"),
        ]

    titles = ["file", "prediction", *outputs, "acceptable", "warnings", "error"]
    write_csv(out, titles, map(cells, answers))


def write_embeddings(
    out: Path,
    names: Sequence[str],
    rows: Callable[[], Iterator[dict[str, Any]]],
    covariates: Sequence[Covariate],
) -> tuple[tuple[int, int], list[str]]:
    """Write an `.npz` of the rows of `embed_files`. Return its shape, and the errors."""
    kept, errors, width = [], [], 0
    doubted: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, row in zip(names, rows(), strict=True):
        if "error" in row:
            errors.append(row["error"])
            continue
        kept.append(name)
        width = width or len(base64.b64decode(row["embedding"])) // 4
        for covariate, doubt in zip(covariates, row["doubts"], strict=True):
            doubted[covariate.name, doubt].append(name)
    if not kept:
        raise EcgjaxError(errors[0])
    warn(*doubts_in_words(doubted, len(kept)))
    header = {"descr": "<f4", "fortran_order": False, "shape": (len(kept), width)}
    with replacing(out) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("record.npy", "w", force_zip64=True) as member:
            np.save(member, np.array(kept))
        with archive.open("embedding.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            member.writelines(base64.b64decode(row.get("embedding", "")) for row in rows())
    return (len(kept), width), errors
