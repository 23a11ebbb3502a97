"""A paper's first tables: who is in each split, and which records were left out."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ecgjax._errors import some
from ecgjax.data._splits import PARTS, patients_of
from ecgjax.evaluation._records import Records
from ecgjax.evaluation.scoring._tables import Table
from ecgjax.io._folders import natural
from ecgjax.io._skipped import Skipped, grouped_by_cause
from ecgjax.io.labels._columns import Value, category_key
from ecgjax.runs._run import Run
from ecgjax.tasks._parts import Member
from ecgjax.tasks.units._records import described_covariates, record_member

_MAX_LISTED = 12  # of a category's values


def cohort_table(run: Run, records: Records) -> Table:
    """A column for each split, or in a cross-validation for each fold's test records."""
    scored = [record_member(records.dataset, name) for name in records.names]
    groups: dict[str, Sequence[Member]]
    if records.folds:
        groups = {"All": scored}
        for member, fold in zip(scored, records.folds, strict=True):
            groups[f"Fold {fold}"] = [*groups.get(f"Fold {fold}", ()), member]
    elif not any(member.values for member in run.parts.train):  # a packed run keeps none
        groups = {"Evaluated": scored}
    else:
        groups = {part.title(): getattr(run.parts, part) for part in PARTS}
        groups |= {} if records.members else {"Evaluated": scored}
    groups = {title: members for title, members in groups.items() if members}
    everyone = [member for members in groups.values() for member in members]
    ends = np.cumsum([len(members) for members in groups.values()])[:-1]

    rows = [
        ["Records", *(f"{len(members):,}" for members in groups.values())],
        ["Patients", *(f"{patients_of(members).max() + 1:,}" for members in groups.values())],
    ]
    for title, values, is_number in _variables(run, everyone):
        rows += _describe(title, np.split(np.array(values, object), ends), is_number)
    return [["Cohort", *groups], *rows]


def _variables(run: Run, members: Sequence[Member]) -> Iterator[tuple[str, list[Value], bool]]:
    """Each one's title and values, and whether those are measurements."""
    targets = {name.casefold() for name in run.config.target_names}
    for place, title in enumerate(described_covariates(run.config.covariates.columns)):
        values = [m.covariates[place] if place < len(m.covariates) else None for m in members]
        if title.casefold() in targets or not (known := set(values) - {None}):
            continue
        if known <= {0, 1}:
            values = [x if x is None else ("no", "yes")[int(x)] for x in values]
        yield title, values, not any(isinstance(x, str) for x in values)
    for head in run.task.outcomes:
        values = [member.values[head.column] for member in members]
        if head.KIND != "number":
            words = run.manifest.levels.get(head.name, ("no", "yes"))
            values = [x if x is None else words[int(x)] for x in values]
        yield head.name, values, head.KIND == "number"
        if head.KIND == "event":
            yield f"{head.name}, follow-up", [m.values[head.column + 1] for m in members], True


def _describe(title: str, groups: Sequence[np.ndarray], is_number: bool) -> Table:
    known = [[x for x in group if x is not None] for group in groups]
    if is_number:
        quartiles = (np.quantile(x, (0.5, 0.25, 0.75)) if x else None for x in known)
        cells = ("n/a" if x is None else "{:.4g} ({:.4g} to {:.4g})".format(*x) for x in quartiles)
        rows = [[f"{title}, median (IQR)", *cells]]
    else:
        spellings = {category_key(x): x for group in reversed(known) for x in group}
        counts = [Counter(map(category_key, group)) for group in known]
        listed = [key for key, _ in sum(counts, Counter()).most_common(_MAX_LISTED)]
        rows = [
            [f"{title}: {spellings[key]}", *(_share(x[key], x.total()) for x in counts)]
            for key in (
                ["yes"]
                if {*listed} == {"yes", "no"}
                else sorted(listed, key=lambda k: natural(str(k)))
            )
        ]
    missing = [(len(group) - len(x), len(group)) for group, x in zip(groups, known, strict=True)]
    if any(count for count, _ in missing) and not title.endswith("follow-up"):
        rows.append([f"{title}, missing", *(_share(*each) for each in missing)])
    return rows


def _share(count: int, total: int) -> str:
    return f"{count:,} ({100 * count / total:.1f} %)" if total else "n/a"


def left_out_table(run: Run, records: Records, unscored: Sequence[Skipped]) -> Table:
    """The records that are in no split, and those that this evaluation could not score."""
    predicted = set(records.names)
    stages = {
        "every split": [item for item in run.manifest.left_out if item.record not in predicted],
        "the scores": [*records.skipped, *unscored],
    }
    return [["Left out because", "Of", "Records", "Such as"]] + [
        [cause, stage, f"{len(group):,}", some([item.record for item in group], 2)]
        for stage, skipped in stages.items()
        for cause, group in grouped_by_cause(skipped)
    ]
