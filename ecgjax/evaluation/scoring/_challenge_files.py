"""The output files of the PhysioNet/CinC Challenges of 2020 and 2021: one for each record."""

from collections import Counter
from itertools import chain
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import read_text
from ecgjax.config._card import Card
from ecgjax.config._recipes import load_card
from ecgjax.evaluation.scoring._predictions import Answers, Predictions

FOLDER = "challenge"
_FLAGS = {"1": True, "true": True, "t": True, "0": False, "false": False, "f": False}


def check_challenge(card: Card, names: list[str]) -> dict[str, list[int]]:
    """Map each SNOMED code to its class indices, or raise if no files can be written. A class gets
    one code: by preference one that both Challenges score, or else one that 2021's does."""
    scored = [set(chain(*load_card(name).classes.values())) for name in ("cinc2020", "cinc2021")]
    columns: dict[str, list[int]] = {}
    for index, name in enumerate(card.classes):
        if codes := card.codes_of(name):
            best = max(codes, key=lambda code: [code in year for year in scored])
            columns.setdefault(best, []).append(index)
    if not columns or card.annotations:
        raise EcgjaxError(
            "--challenge needs classes with SNOMED CT codes; give a --card that has them"
        )
    counts = Counter(name.rpartition("/")[2] for name in names)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise EcgjaxError(f"--challenge: several records are named {some(twice)}; score them apart")
    return columns


def write_challenge(predictions: Predictions, folder: Path) -> None:
    columns = check_challenge(predictions.card, predictions.names)
    folder.mkdir(exist_ok=True)
    for name, probabilities, chosen in zip(predictions.names, *predictions.answers, strict=True):
        lines = (
            [f"#{name.rpartition('/')[2]}"],
            list(columns),
            [str(int(chosen[indices].any())) for indices in columns.values()],
            [str(probabilities[indices].max()) for indices in columns.values()],
        )
        text = "".join(",".join(line) + "\n" for line in lines)
        (folder / f"{name.rpartition('/')[2]}.csv").write_bytes(text.encode(errors="replace"))


def is_challenge_file(path: Path) -> bool:
    with path.open("rb") as file:
        return b"#" in file.read(6)


def read_challenge(files: list[Path], card: Card | None) -> tuple[Card, Answers]:
    """Read Challenge output files from any program. Without a card, each code is a class."""
    outputs = [_read(path) for path in files]
    codes = list(dict.fromkeys(code for output in outputs for code in output))
    if not card and len(codes) < 2:
        raise EcgjaxError(f"{files[0]}: has fewer than two classes; give a --card")
    card = card or Card(title="the files' codes", multilabel=True, classes=dict.fromkeys(codes, ()))
    wanted = [{name, *card.codes_of(name)} for name in card.classes]
    shape = len(files), len(wanted)
    probabilities, chosen = np.zeros(shape, np.float32), np.zeros(shape, bool)
    for row, output in enumerate(outputs):
        for column, class_codes in enumerate(wanted):
            if matches := [output[code] for code in class_codes & output.keys()]:
                chosen[row, column], probabilities[row, column] = np.max(matches, axis=0)
    if not card.multilabel:
        chosen = np.eye(len(wanted), dtype=bool)[(chosen + probabilities / 2).argmax(axis=1)]
    return card, Answers(probabilities, chosen)


def _read(path: Path) -> dict[str, tuple[bool, float]]:
    lines = [line.strip() for line in read_text(path, legacy=True).splitlines()]
    rows = [
        [c.strip(" \"'") for c in line.split(",")] for line in lines if line[:1] not in ("", "#")
    ]
    try:
        output = {
            code: (_FLAGS[flag.lower().removesuffix(".0")], float(value))
            for codes, flag, value in zip(*rows, strict=True)
            for code in codes.split("|")
        }
        if output and np.isfinite([value for _, value in output.values()]).all():
            return output
    except (ValueError, KeyError):
        pass
    raise EcgjaxError(
        f"{path}: is not a Challenge's output; it needs a line each of codes, of 0 or 1, and of "
        "probabilities"
    )
