"""Selecting an evaluation's records, and warning of leakage and whatever else inflates scores."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.data._cohort import CohortRequest
from ecgjax.data._dataset import Dataset, open_dataset, takes_whole_records
from ecgjax.data._index import Entry
from ecgjax.data._splits import PARTS, UNLISTED
from ecgjax.data.pipeline._sampling import WITH_REPAIR
from ecgjax.evaluation._ensemble import Combine, covariate_kinds, run_warnings
from ecgjax.evaluation.scoring._evaluation import FORMAT_VERSION
from ecgjax.evaluation.scoring._subgroups import Groups, find_groups
from ecgjax.io._folders import Listing, list_records
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._skipped import Skipped
from ecgjax.io.labels._of_record import tables_above
from ecgjax.io.labels._ptbxl import native_name
from ecgjax.metrics._operating_point import YOUDEN, Goal
from ecgjax.runs._run import Run
from ecgjax.runtime._storage import location
from ecgjax.signal._checks import MIN_S
from ecgjax.simulate._patients import cached_simulation, simulation_folder
from ecgjax.tasks._covariates import covariate_warnings
from ecgjax.tasks._leaks import repeated_covariates
from ecgjax.tasks._parts import Member, seen_among
from ecgjax.tasks.units._unit import Case

_FEW_TABLES = 32
_USES = {
    "train": "trained on",
    "validation": "used for validation",
    "inherited": "seen by the run in train.init_from",
}


@dataclass(frozen=True)
class Request:
    folders: Sequence[Path] = ()
    split: str | None = None
    reference: Path | None = None
    hints: Hints = Hints()  # noqa: RUF009  # frozen
    weights: Path | None = None  # the CinC Challenge's
    order: Sequence[str] = ()  # record ids, if not in natural sort order
    card: Card | None = None  # the data's, if its classes are not the run's
    label_map: Path | None = None
    by: Sequence[str] = ()
    label_columns: Sequence[str] = ()
    combine: Combine = "mean"
    challenge: bool = False
    goal: Goal = YOUDEN  # of the operating points
    out_of_fold: bool = False  # whether to score a cross-validation's folds, not its external test


@dataclass(frozen=True)
class Records:
    description: str
    folders: Sequence[Path]
    names: list[str]  # those that every member can read
    skipped: list[Skipped]
    datasets: dict[Preprocess, Dataset]
    warnings: list[str]
    members: Sequence[Member]  # the split's stored records, if a split is evaluated
    tables: Sequence[Path]  # label tables, highest priority first
    folds: Sequence[int] = ()  # in a cross-validation, the run that tests each record

    @property
    def dataset(self) -> Dataset:
        """Any one of `datasets`, which differ only in their preprocessing."""
        return next(iter(self.datasets.values()))

    def read(self, settings: Preprocess, rows: Sequence[int]) -> Iterator[Case]:
        return (self.datasets[settings].read(self.names[row]) for row in rows)

    def join(self, members: np.ndarray) -> np.ndarray:
        """The mean over a (member, record, ...) array, or each record's out-of-fold entry."""
        return members[self.folds, range(len(self.names))] if self.folds else members.mean(axis=0)

    def subgroups(self, by: Sequence[str]) -> dict[str, Groups]:
        """Each column's groups, and in a cross-validation the folds."""
        entries, files = {n: self.dataset.entries[n] for n in self.names}, self.dataset.files
        by_folder = defaultdict(list)
        for table in self.tables:
            by_folder[table.parent].append(table)

        def tables_of(name: str) -> list[Path]:
            """The first, those above it, and a few others: there may be one for each patient."""
            above = (table for folder in files[name].parents for table in by_folder.get(folder, ()))
            return [*self.tables[:1], *above, *self.tables[1:_FEW_TABLES]]

        near = {name: tables_of(name) for name in self.names if by}
        groups = find_groups(
            by, entries, self.tables, lambda table, n: table.row_of(files[n], n), near
        )
        for name, fold in zip(self.names, self.folds, strict=False):
            groups.setdefault("fold", {}).setdefault(str(fold), set()).add(name)
        return groups


def gather(runs: Sequence[Run], request: Request) -> Records:
    """Open the requested records. The splits, card and default folders are the first run's."""
    run = runs[0]
    split = request.split or ("all" if request.folders else "test")
    if split not in (*PARTS, "all"):
        raise EcgjaxError(f"--split {split}: no such split; {suggest(split, (*PARTS, 'all'))}")
    in_split, folds = () if split == "all" else getattr(run.parts, split), []
    if split == "test" and _are_folds(runs):
        if run.parts.external and not request.out_of_fold:
            in_split = run.parts.external
        else:
            in_split = [member for fold in runs for member in fold.parts.test]
            folds = [number for number, fold in enumerate(runs) for _ in fold.parts.test]
    if split != "all" and not in_split:
        raise EcgjaxError(f"{run.folder}: its {split} split is empty; give --data without --split")

    listing = list_records(request.folders or _training_folders(run, split))
    as_trained = split != "all" or not request.folders
    hints = run.config.data.hints() if as_trained and request.hints == Hints() else request.hints
    run_table = run.config.data.reference if as_trained else None
    reference = request.reference or (location(run_table) if run_table else None)
    run_columns = run.config.data.label_columns if as_trained and not request.reference else ()
    cohort = CohortRequest(
        run.config.targets or {}, covariate_kinds(runs), levels=run.manifest.levels
    )
    is_unrepaired = as_trained and run.manifest.draws < WITH_REPAIR  # so that its scores stay
    datasets = {
        settings: open_dataset(
            listing,
            request.card or run.manifest.card,
            settings,
            hints,
            reference,
            run.config.regression.targets if run.config.regression else (),
            request.label_columns or run_columns,
            request=cohort,
            whole=takes_whole_records(run.config) and not is_unrepaired,
        )
        for settings in dict.fromkeys(member.config.preprocess for member in runs)
    }
    unusable = {item.record: item for dataset in datasets.values() for item in dataset.skipped}
    is_external = bool(in_split) and in_split is run.parts.external
    in_split = _as_named_in(listing, _identified(in_split, datasets.values()))
    wanted = [member.id for member in in_split] or [
        *dict.fromkeys([*request.order, *listing.records, *unusable])
    ]
    for name in wanted:
        if name not in listing.records:
            unusable.setdefault(name, Skipped(name, f"is not in {listing}"))
    names = [name for name in wanted if name not in unusable]
    skipped = [unusable[name] for name in wanted if name in unusable]
    if not names:
        remedy = "" if split == "all" else "; drop --split to score the whole folder"
        raise EcgjaxError(
            f"{listing}: no usable records among the {len(wanted)} wanted "
            f"({skipped[0].record}: {skipped[0].reason}){remedy}"
        )

    description = f"the {split} split of {run.name}" if in_split else f"every record in {listing}"
    if folds:
        description = f"the out-of-fold predictions of {len(runs)} folds"
        folds = [fold for name, fold in zip(wanted, folds, strict=True) if name not in unusable]
    elif is_external:
        description = f"the test split of split.column, by the mean of {len(runs)} folds"
    if request.order and not in_split:
        description = "the records that were given"
    above = (path for folder in listing.on_disk for path in tables_above(folder))
    tables = [*([mirrored_file(reference)] if reference else ()), *listing.tables, *above]
    records = Records(
        description, listing.on_disk, names, skipped, datasets, [], in_split, tables, folds
    )
    entries = records.dataset.entries
    present, classes = [m for m in in_split if m.id not in unusable], run.manifest.classes
    if changed := [m.id for m in present if entries[m.id].fingerprint != m.fingerprint]:
        records.warnings.append(f"{len(changed)} record(s) changed since training: {some(changed)}")
    present = [] if request.card else present
    now = {m.id: tuple(classes[index] for index in records.dataset.classes[m.id]) for m in present}
    if relabelled := [m.id for m in present if m.classes not in (None, now[m.id])]:
        records.warnings.append(
            f"{len(relabelled)} record(s) have other classes than at training: {some(relabelled)}"
        )
    card = run.manifest.card
    if in_split and card.caveat and run.config.split.given and not any(m.beats for m in in_split):
        records.warnings.append(card.caveat)
    if in_split and (left_out := [s.record for s in run.manifest.left_out if s.reason != UNLISTED]):
        records.warnings.append(
            f"{len(left_out)} record(s) were unusable at training and are in no split: "
            f"{some(left_out)}"
        )
    for fact in repeated_covariates(records.dataset, names, request.label_columns or run_columns):
        takers = (member for member in runs if member.config.model.options.get("meta_features", 1))
        if leaking := [member.name for member in takers if fact in member.task.inputs]:
            records.warnings.append(
                f"the labels repeat the {fact}, which {some(leaking)} gets as an input, so the "
                "scores may be too high"
            )
    if people := records.dataset.cohort.people:
        covariates = [x for x in run.task.covariates if not folds]  # or training has seen them all
        records.warnings.extend(covariate_warnings(covariates, {n: people[n] for n in names}))
    if takes_whole_records(run.config):
        records.warnings.extend(_too_short(records.dataset, names))
    records.warnings.extend(records.dataset.doubts(names))
    return records


def _too_short(dataset: Dataset, names: Sequence[str]) -> list[str]:
    settings = dataset.settings
    fewest = min(MIN_S * settings.fs, settings.slice_length / 2)
    short = [name for name in names if dataset.entries[name].samples < fewest]
    return [
        f"{len(short)} record(s) last under {fewest / settings.fs:.3g} s, so the model sees mostly "
        f"padding: {some(short)}"
    ] * bool(short)


def _are_folds(runs: Sequence[Run]) -> bool:
    """Whether the runs are those of one cross-validation, in order."""
    splits = [(run.config.split.test_fold, run.config.split.test_folds) for run in runs]
    return splits == [(fold, len(runs)) for fold in range(len(runs))]


def provenance(
    runs: Sequence[Run], records: Records, names: Sequence[str], skipped: Sequence[Skipped]
) -> dict[str, Any]:
    """The keys of metrics.json that say what was scored, and what may inflate the scores."""
    entries = [records.dataset.entries[name] for name in names]
    simulated = any(entry.simulated for entry in entries)
    trained_on, warnings = find_overlap(runs, entries, records.folds)
    if lost := [item.record for item in skipped]:
        warnings.append(f"{len(lost)} record(s) were skipped: {some(lost)}")
    return {
        "format_version": FORMAT_VERSION,
        "runs": [run.name for run in runs],
        "records": records.description,
        "simulated": simulated,
        "skipped": [asdict(item) for item in skipped],
        "trained_on": trained_on,
        "warnings": [*warnings, *records.warnings, *run_warnings(runs, simulated)],
    }


def _identified(members: Sequence[Member], datasets: Iterable[Dataset]) -> Sequence[Member]:
    """Name a packed run's members, whose ids are their fingerprints, by the records with those."""
    if not members or members[0].id != members[0].fingerprint:
        return members
    names = defaultdict(list)
    for entry in next(iter(datasets)).entries.values():
        names[entry.fingerprint].append(entry.id)
    return [m.model_copy(update={"id": (names[m.id] or [m.id]).pop(0)}) for m in members]


def _as_named_in(listing: Listing, members: Sequence[Member]) -> Sequence[Member]:
    """Rename `members` to the listing's ids, so a PTB-XL run finds them at either sampling rate."""
    if all(member.id in listing.records for member in members):
        return members
    ids = {native_name(name): name for name in listing.records}
    return [m.model_copy(update={"id": ids.get(native_name(m.id), m.id)}) for m in members]


def _training_folders(run: Run, split: str) -> Sequence[Path]:
    folders = [location(folder) for folder in run.manifest.data]
    if not (folders and all(folder.is_absolute() for folder in folders)):
        raise EcgjaxError(
            f"{run.name}: comes without its data; give --data PATH, and if that is the database "
            f"that it was trained on, --split {split}"
        )
    gone = [folder for folder in folders if not folder.is_dir()]
    patients = run.config.data.simulate
    if gone and gone[0].parts[-2:] == simulation_folder(patients).parts[-2:]:
        return [cached_simulation(patients)]
    if gone:
        raise EcgjaxError(
            f"{gone[0]}: no such folder, though {run.folder} was trained on it; "
            f"give its new place with --data PATH --split {split}"
        )
    return folders


def find_overlap(
    runs: Sequence[Run], entries: Sequence[Entry], folds: Sequence[int] = ()
) -> tuple[list[str], list[str]]:
    """Find leakage: the records that a member was trained or validated on, and warnings.

    With `folds`, each record is checked against its own run alone.
    """
    seen: dict[str, None] = {}
    namesakes: dict[str, None] = {}
    warnings = []
    for split, use in _USES.items():
        members = [member for run in runs for member in getattr(run.parts, split)]
        ids = {_base_name(member.id) for member in members}
        hits = [] if folds else seen_among(entries, members)
        for number, run in enumerate(runs if folds else ()):
            tested = (entry for entry, fold in zip(entries, folds, strict=True) if fold == number)
            hits += seen_among(tested, getattr(run.parts, split))
        if hits:
            warnings.append(
                f"{len(hits)} of {len(entries)} records, or their patients, were {use}, so the "
                f"scores are too high: {some(hits)}"
            )
        seen |= dict.fromkeys(hits)
        namesakes |= dict.fromkeys(e.id for e in entries if _base_name(e.id) in ids)
    if imported := [run.name for run in runs if run.manifest.imported]:
        warnings.append(
            f"{some(imported)} has weights from outside ecgjax; see for yourself that they were "
            "not trained on these patients"
        )
    held_out = {
        member.fingerprint for run in runs[: None if folds else 1] for member in run.parts.test
    }
    cleared = seen.keys() | {entry.id for entry in entries if entry.fingerprint in held_out}
    if doubtful := [name for name in namesakes if name not in cleared]:
        warnings.append(
            f"{len(doubtful)} record(s) have the name of one that was trained on, with other "
            f"samples; if they are the same recordings, the scores are too high: {some(doubtful)}"
        )
    return list(seen), warnings


def _base_name(name: str) -> str:
    return native_name(name.rpartition("/")[2])
