"""The label tables of public databases, recognized by their column titles."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Layout(NamedTuple):
    file: str  # its usual file name, without the suffix
    titles: set[str]  # the column titles that identify it, in lower case
    labels: str  # a regex for the titles of its label columns
    split: Callable[[str], list[str]] | None = None  # splits a cell into labels


def _without_modifiers(cell: str) -> list[str]:
    """Split SPH's codes and drop their modifiers: "60+310" is frequent premature beats."""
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
NAMES = tuple(f"{layout.file}{end}" for layout in LAYOUTS for end in (".csv", ".csv.gz"))
NAMES += ("Diagnostics.xlsx",)


def layout_of(titles: Sequence[str]) -> Layout | None:
    return next((db for db in LAYOUTS if db.titles <= set(map(str.lower, titles))), None)


def has_known_titles(start: str) -> bool:
    return bool(layout_of(re.findall(r"\w+", start)))
