"""The label tables of public databases, recognized by their column titles."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple

_HEDGE = re.compile(r"possibl[ey]|probabl[ey]|consider|suspect\w*|cannot rule out|borderline", re.I)


class Layout(NamedTuple):
    file: str  # its usual file name, without the suffix
    titles: set[str]  # the column titles that identify it, in lower case
    labels: str  # a regex for the titles of its label columns
    split: Callable[[str], list[str]] | None = None  # splits a cell into labels
    facts: Mapping[str, str] = {}  # the titles of its patient or age, if they are unusual
    # For a table that does not name its records: their names, from each line's split.
    names: Callable[[Sequence[str]], list[str]] | None = None


def _without_modifiers(cell: str) -> list[str]:
    """Split SPH's codes and drop their modifiers: "60+310" is frequent premature beats."""
    return [code.partition("+")[0].strip() for code in cell.split(";")]


def _statements(cell: str) -> list[str]:
    """Split a cart's line into statements. A hedge covers all that "and" joins to it.

    >>> _statements("- possible AF and LAFB with PVCs."), _statements("Incomplete RBBB and LAFB")
    (['possible AF', 'possible LAFB', 'PVCs'], ['Incomplete RBBB', 'LAFB'])
    """
    statements = []
    for clause in re.split(r"(?i)(?:^| )with ", cell.strip(" .-")):
        first, *others = (part.strip(" .,") for part in re.split("(?i) and ", clause))
        hedge = _HEDGE.search(first)
        statements += [first, *(f"{hedge[0]} {text}" if hedge else text for text in others)]
    return statements


def _echonext_names(splits: Sequence[str]) -> list[str]:
    """Each split's waveforms are one array, in the table's order."""
    rows: dict[str, Iterator[int]] = defaultdict(count)
    return [f"EchoNext_{split}_waveforms.npy/{next(rows[split])}" for split in splits]


LAYOUTS = (
    Layout("Diagnostics", {"filename", "rhythm", "beat"}, "rhythm"),  # Chapman-Shaoxing
    Layout("exams", {"exam_id", "nn_predicted_age"}, "1davb|[rl]bbb|sb|st|af"),  # CODE-15
    Layout("metadata", {"ecg_id", "aha_code"}, "aha_code", _without_modifiers),  # SPH
    Layout("machine_measurements", {"study_id", "report_0"}, r"report_\d+", _statements),  # MIMIC
    Layout("record_list", {"subject_id", "study_id", "file_name", "path"}, ""),  # MIMIC
    Layout(
        "EchoNext_metadata_100k",
        {"ecg_key", "patient_key", "age_at_ecg", "split"},
        ".*_flag",
        facts={"patient": "patient_key", "age": "age_at_ecg"},
        names=_echonext_names,
    ),
)
NAMES = tuple(f"{layout.file}{end}" for layout in LAYOUTS for end in (".csv", ".csv.gz"))
NAMES += ("Diagnostics.xlsx", "echonext_metadata_100k.csv")


def layout_of(titles: Sequence[str]) -> Layout | None:
    return next((db for db in LAYOUTS if db.titles <= set(map(str.lower, titles))), None)


def has_known_titles(start: str) -> bool:
    return bool(layout_of(re.findall(r"\w+", start)))
