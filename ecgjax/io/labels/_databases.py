"""The tables of public databases, which are known by their titles."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Layout(NamedTuple):
    file: str  # the pattern of its usual name
    titles: set[str]  # that tell it, in lower case
    labels: str  # the pattern of its label columns
    split: Callable[[str], list[str]] | None = None  # a cell into labels


def _without_modifiers(cell: str) -> list[str]:
    """SPH writes "60+310" for frequent premature beats."""
    return [code.partition("+")[0].strip() for code in cell.split(";")]


def _statements(cell: str) -> list[str]:
    return [part.strip(" .") for part in cell.split(" with ")]


LAYOUTS = (
    Layout("Diagnostics", {"filename", "rhythm", "beat"}, "rhythm"),  # Chapman-Shaoxing
    Layout("exams", {"exam_id", "nn_predicted_age"}, "1davb|[rl]bbb|sb|st|af"),  # CODE-15
    Layout("metadata", {"ecg_id", "aha_code"}, "aha_code", _without_modifiers),  # SPH
    Layout("machine_measurements", {"study_id", "report_0"}, r"report_\d+", _statements),  # MIMIC
    Layout("record_list", {"subject_id", "study_id", "file_name", "path"}, ""),  # MIMIC
)
NAMES = tuple(f"{own.file}{end}" for own in LAYOUTS for end in (".csv", ".csv.gz"))
NAMES += ("Diagnostics.xlsx",)


def layout_of(titles: Sequence[str]) -> Layout | None:
    return next((own for own in LAYOUTS if own.titles <= set(map(str.lower, titles))), None)


def has_known_titles(start: str) -> bool:
    return bool(layout_of(re.findall(r"\w+", start)))
