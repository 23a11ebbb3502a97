"""Predicting and embedding many files: all cores read and check, and all devices run batches."""

import base64
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import file_sha256, printable
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.evaluation._ensemble import Group, predict_members
from ecgjax.inference._answers import Answer, Answerer
from ecgjax.inference._embeddings import embed_members
from ecgjax.inference._intake import Checked, Inputs, Intake
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._record import Record
from ecgjax.measurement._many import error_text, on_all_cores
from ecgjax.runs._run import Run
from ecgjax.tasks.units._unit import Case

T = TypeVar("T")
Read = Callable[[Path], Record]

_FAILURES = (EcgjaxError, OSError, MemoryError)
_HELD_RECORDS, _HELD_BYTES = 128, 2**26  # for each device: those that wait for the network


def job_of(runs: Sequence[Run], hints: Hints, reference: Path | None) -> object:
    """What the rows depend on, apart from their files."""
    weights = [run.best.info(run.best_step()) for run in runs]  # which has their checksums
    table = reference and reference.is_file() and file_sha256(mirrored_file(reference))
    return weights, [(run.name, run.config) for run in runs], hints, table


def answer_files(answerer: Answerer, read: Read, files: Sequence[Path]) -> Iterator[Answer]:
    """Predict each file. A failure sets `error`."""
    work = partial(_try, partial(_checked, answerer.intake, read))
    results = on_all_cores(files, work, lambda x: 0 if isinstance(x, str) else _bytes(x.inputs))
    run = partial(predict_members, answerer.groups)
    for file, checked, members in _batched(files, results, lambda x: x.inputs, run):
        row = {"file": printable(str(file))}
        try:
            yield row | (
                {"error": checked}
                if isinstance(checked, str)
                else answerer.with_caveats(answerer.conclude(checked, members[:, None]))
            )
        except EcgjaxError as error:
            yield row | {"error": error_text(file, error)}


def explain_files(
    answerer: Answerer, read: Read, files: Sequence[Path], images: dict[Path, Path]
) -> Iterator[Answer]:
    """Predict and draw each file, in turn. A failed image still leaves the prediction."""
    for file in files:
        result: Answer = {"file": printable(str(file))}
        try:
            result |= answerer.answer_with_caveats(record := read(file))
            answerer.draw(record, result, images[file])
            result["explanation"] = printable(str(images[file]))
        except _FAILURES as error:
            result["error"] = error_text(file, error)
        yield result


def embed_files(
    groups: Sequence[Group], intake: Intake, read: Read, files: Sequence[Path]
) -> Iterator[dict[str, Any]]:
    """Each file's `error`, or its `embedding` in Base64 and its `doubts` about covariates."""
    work = partial(_try, partial(_inputs, intake, read))
    results = on_all_cores(files, work, lambda x: 0 if isinstance(x, str) else _bytes(x))

    def run(*cases: Any) -> np.ndarray:
        return embed_members(groups, *cases)[None]

    for _, inputs, features in _batched(files, results, lambda x: x, run):
        if isinstance(inputs, str):
            yield {"error": inputs}
            continue
        person = next(iter(inputs.values()))[1]
        yield {
            "embedding": base64.b64encode(features.astype("<f4").tobytes()).decode(),
            "doubts": [x.doubt(person.value(x.name)) for x in intake.needs.covariates],
        }


def _checked(intake: Intake, read: Read, file: Path) -> Checked:
    return intake.check(read(file))


def _inputs(intake: Intake, read: Read, file: Path) -> Inputs:
    return intake.inputs(read(file))


def _try(work: Callable[[Path], T], file: Path) -> T | str:
    try:
        return work(file)
    except _FAILURES as error:
        return error_text(file, error)


def _bytes(inputs: Inputs) -> int:
    return sum(signal.nbytes for signal, _ in inputs.values())


def _batched(
    files: Sequence[Path],
    results: Iterable[Any],
    inputs_of: Callable[[Any], Inputs],
    run: Callable[..., np.ndarray],
) -> Iterator[tuple[Path, Any, Any]]:
    """Each file and its result, and unless that is an error's text, its outputs (member, ...)."""
    devices, held, size = jax.local_device_count(), [], 0
    expected = min(len(files), _HELD_RECORDS * devices)  # so that all batches have one shape
    for count, (file, result) in enumerate(zip(files, results, strict=True), 1):
        held.append((file, result))
        size += 0 if isinstance(result, str) else _bytes(inputs_of(result))
        if len(held) < expected and size < _HELD_BYTES * devices and count < len(files):
            continue
        cases = [inputs_of(x) for _, x in held if not isinstance(x, str)]
        outputs = iter(run(partial(_cases, cases), expected).swapaxes(0, 1) if cases else ())
        yield from ((file, x, None if isinstance(x, str) else next(outputs)) for file, x in held)
        held, size = [], 0


def _cases(cases: Sequence[Inputs], settings: Preprocess) -> list[Case]:
    return [inputs[settings] for inputs in cases]
