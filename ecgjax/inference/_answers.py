"""An answer for each of some files, from a run or an ensemble."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, describe, naming
from ecgjax._files import printable
from ecgjax.config._schema import Hints
from ecgjax.evaluation._ensemble import (
    Combine,
    answer_text,
    calibration_of,
    choose,
    group_members,
    thresholds_of,
)
from ecgjax.evaluation._tables import Table, figure
from ecgjax.inference._attribution import Explanation, explain
from ecgjax.inference._predictor import predict_records
from ecgjax.io._read import read_record
from ecgjax.io._record import Record
from ecgjax.runs._run import Run
from ecgjax.signal._preprocess import lead_warnings

Answer = dict[str, Any]

_SHORTEST_S = 2


class Answerer:
    """Answers have the form that `predict --json` prints."""

    def __init__(self, runs: Sequence[Run], combine: Combine) -> None:
        runs[0].require("records", "predict")
        self._runs, self._combine, self._groups = runs, combine, group_members(runs)
        self._classes = runs[0].manifest.classes
        self.is_calibrated = calibration_of(runs) is not None

    def answer(self, record: Record) -> Answer:
        members = predict_records(self._groups, [record])
        if not np.isfinite(members).all():
            raise EcgjaxError("the model overflows on it; check its units")
        flat = (text for group in self._groups for text in lead_warnings(record, group.settings))
        warnings = [*record.warnings, *dict.fromkeys(flat)]
        if record.duration_s < _SHORTEST_S:
            warnings.append(f"it lasts only {record.duration_s:.2g} s, too short to show a rhythm")
        return {
            **self._verdict(members, self._runs),
            "members": [
                {"run": printable(str(run.folder)), **self._verdict(member[None], [run])}
                for run, member in zip(self._runs, members, strict=True)
            ],
            "warnings": warnings,
        }

    def explain(self, record: Record, answer: Answer) -> Explanation:
        """For the likeliest class of the answer, or of all if the answer is none."""
        target = max(answer["classes"] or self._classes, key=_shown(answer).__getitem__)
        return explain(self._groups, record, self._classes, target)

    def draw(self, record: Record, answer: Answer, path: Path) -> None:
        from ecgjax.inference._attribution_plot import (
            draw_explanation,
        )  # Matplotlib is slow to import
        from ecgjax.plot._paper import save_image

        explanation = self.explain(record, answer)
        target = explanation.target
        title = f"{record.name}: {target}, probability {_shown(answer)[target]:.2f}"
        title += "" if answer["classes"] else ", below its threshold"
        title += " (simulated)" * record.simulated
        save_image(draw_explanation(explanation, title), path)

    def _verdict(self, members: np.ndarray, voters: Sequence[Run]) -> Answer:
        def by_class(values: np.ndarray) -> dict[str, float]:
            return dict(zip(self._classes, values.round(8).tolist(), strict=True))

        mean, thresholds = members.mean(axis=0)[0], thresholds_of(voters)
        (chosen,), calibration = choose(members, self._combine, thresholds), calibration_of(voters)
        return {
            "prediction": answer_text(chosen, self._classes),
            "classes": list(compress(self._classes, chosen)),
            "probabilities": by_class(mean),
            "calibrated_probabilities": calibration and by_class(calibration(mean)),
        }


def _shown(answer: Answer) -> dict[str, float]:
    return answer["calibrated_probabilities"] or answer["probabilities"]


def answer_files(
    answerer: Answerer, files: Sequence[Path], hints: Hints, pictures: Path | None = None
) -> Iterator[Answer]:
    """A file that fails gets an `error`, and keeps its answer if only its picture failed."""
    paths = _picture_paths(files, pictures.expanduser()) if pictures else {}
    for file in files:
        result: Answer = {"file": printable(str(file))}
        try:
            record = read_record(file, hints.fs, hints.units, hints.leads)
            result |= answerer.answer(record)
            if paths:
                answerer.draw(record, result, paths[file])
                result["explanation"] = printable(str(paths[file]))
        except (EcgjaxError, OSError, MemoryError) as error:
            cause = (
                "does not fit the memory; cut it up"
                if isinstance(error, MemoryError)
                else describe(error)
            )
            result["error"] = printable(str(naming(file, EcgjaxError(cause))))
        yield result


def _picture_paths(files: Sequence[Path], out: Path) -> dict[Path, Path]:
    """`out` is a folder, or an image for a single file. Namesakes are numbered."""
    from ecgjax.plot._paper import IMAGE_SUFFIXES

    if out.suffix.lower() in IMAGE_SUFFIXES and not out.is_dir():
        if len(files) > 1:
            raise EcgjaxError(
                f"{out}: one image cannot hold several files; give --explain a folder"
            )
        return {files[0]: out}
    if out.is_file() or str(out).startswith("--"):  # as when it was taken for a switch
        raise EcgjaxError(f"{out}: is no folder; give --explain one, or a name that ends in .png")
    paths, taken = {}, set()
    for file in dict.fromkeys(files):
        name, count = file.stem, 1
        while name.casefold() in taken:
            name = f"{file.stem}-{(count := count + 1)}"
        taken.add(name.casefold())
        paths[file] = out / f"{name}.png"
    return paths


def answer_table(results: Sequence[Answer]) -> Table:
    """An ensemble's has each member's answer too, in the order of its ensemble.json."""
    table = [["File", "Prediction", *results[0]["probabilities"], "Members that agree", "Members"]]
    for result in results:
        votes = [member["prediction"] for member in result["members"]]
        agreeing = f"{votes.count(result['prediction'])} of {len(votes)}"
        probabilities = map(figure, _shown(result).values())
        each = ", ".join(vote or "none" for vote in votes)
        table.append(
            [result["file"], result["prediction"] or "none", *probabilities, agreeing, each]
        )
    return table if len(votes) > 1 else [row[:-2] for row in table]
