"""The history and a stream's findings as CSV, and the reviewed records as a folder for `train`."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from ecgjax._files import csv_line
from ecgjax.io._record import SIMULATOR
from ecgjax.web._refusal import Refusal
from ecgjax.web._requests import Filter
from ecgjax.web._reviews import UNREADABLE, reviewed_labels
from ecgjax.web._shapes import Beat, Dropout, Episode, Result, Stream
from ecgjax.web.storage._results import Results

_BOM = "\ufeff"  # without it, Excel takes UTF-8 for the local code page
_HISTORY = (
    *("id", "uploaded_at", "file", "patient", "prediction", "probability", "calibrated"),
    *("members", "status", "reviewed_labels", "reviewer", "reviewed_at", "note", "warnings"),
    *("simulated", "model", "notice"),
)
_LABELS = ("record", "labels", "patient", "uploaded_as", "reviewer", "status")


def history_csv(results: Iterable[Result]) -> Iterator[str]:
    yield _BOM + csv_line(_HISTORY)
    for result in results:
        review, labels = result.review, ";".join(reviewed_labels(result))
        cells: dict[str, Any] = {
            **result.model_dump(mode="json"),
            **(review.model_dump(mode="json") if review else {}),
            "probability": ";".join(f"{result.shown[name]:.4f}" for name in result.classes),
            "calibrated": result.calibrated_probabilities is not None,
            "members": " | ".join(vote.prediction or "none" for vote in result.members),
            "reviewed_labels": review and (labels or (UNREADABLE if review.unreadable else "none")),
            "warnings": " | ".join([*result.model.warnings, *result.warnings]),
            "simulated": result.record.simulated,
            "model": result.model.id,
        }
        yield csv_line([cells.get(column) for column in _HISTORY])


def beats_csv(stream: Stream, beats: Iterable[Beat]) -> Iterator[str]:
    """A stream's beats as CSV lines, with the columns of `ecgjax analyze`'s beats.csv."""
    classes = stream.model.classes
    yield csv_line(["sample", "time_s", "label", *classes])
    for beat in beats:
        probabilities = (round(beat.probabilities[name], 6) for name in classes)
        yield csv_line([beat.sample, round(beat.time_s, 6), beat.label, *probabilities])


def episodes_csv(episodes: Iterable[Episode]) -> Iterator[str]:
    yield csv_line(["kind", "start_s", "end_s", "beats"])
    for x in episodes:
        yield csv_line([x.kind, round(x.start_s, 6), round(x.end_s, 6), x.beats])


def gaps_csv(stream: Stream, dropouts: Iterable[Dropout]) -> Iterator[str]:
    yield csv_line(["start_sample", "end_sample", "start_s", "end_s", "cause"])
    for x in dropouts:
        yield csv_line(
            [x.start, x.end, *(round(i / stream.fs, 6) for i in (x.start, x.end)), x.cause]
        )


def write_reviewed(results: Results, file: IO[bytes]) -> None:
    """A zip of the folder `reviewed`. Records are named by number, and hold the exact samples."""
    lines = []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for result in results.each(Filter(), labelled=True):
            try:
                signal = results.trace(result.id).signal
            except Refusal:  # deleted just now
                continue
            name, review = f"result-{result.id:06d}", result.review
            assert review
            with archive.open(f"reviewed/{name}.npz", "w", force_zip64=True) as member:
                np.savez(member, signal=signal, **_facts(result))
            # A card's class may contain a character that a label table takes for a separator.
            labels = ";".join(
                re.sub(r"\s*[,;|]\s*", " ", label) for label in reviewed_labels(result)
            )
            cells = result.patient, result.file, review.reviewer, result.status
            lines.append(csv_line([name, labels or "none", *cells]))
        if not lines:
            raise Refusal(404, "no result has been reviewed yet; confirm or correct one first")
        archive.writestr("reviewed/labels.csv", "".join([_BOM, csv_line(_LABELS), *lines]))


def _facts(result: Result) -> dict[str, Any]:
    facts = result.record.model_dump(include={"fs", "leads", "age", "sex"}, exclude_none=True)
    return facts | {"units": "mV"} | ({"source": SIMULATOR} if result.record.simulated else {})
