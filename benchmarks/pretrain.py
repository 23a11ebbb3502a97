"""What pretraining gains on PTB-XL's superclasses with few labels, beside three baselines.

    python benchmarks/pretrain.py PTBXL RUN OUT [--fold 10] [--share 0.01]... [--draws 3]

RUN is a finished `ptbxl_pretrain`. Each draw takes whole patients of folds 1 to 8, and its share of
the records includes those for validation. The runs go into OUT, and are reused. An interval is of
the difference between two arms' means over the draws, by a paired bootstrap of the test patients.
"""

import argparse
import ast
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import ecgjax
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._recipes import load_card
from ecgjax.config._validation import dotted
from ecgjax.evaluation._ensemble import group_members, predict_members
from ecgjax.inference._intake import conditioned
from ecgjax.runs._run import Run
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline
from ecgjax.tasks.units._unit import Case

CLASSES = load_card("ptbxl").classes
FROZEN = {"train.trunk_rate": 0, "train.probe_first": 0, "optimizer.learning_rate": 0.005}
SCRATCH = {"train.scale_steps_from": 1000, "train.steps": 120, "split.validation": 0.05}


def folder_of(rows: pd.DataFrame, folder: Path) -> Path:
    if not (folder / "labels.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for file in (f"{name}{suffix}" for name in rows.filename_lr for suffix in (".hea", ".dat")):
            (folder / Path(file).name).symlink_to(given.ptbxl.resolve() / file)
        rows[["record", "labels", "patient"]].to_csv(folder / "labels.csv", index=False)
    return folder


def drawn(table: pd.DataFrame, share: float, seed: int) -> pd.DataFrame:
    sizes = table.groupby("patient").size().sample(frac=1, random_state=seed)
    return table[table.patient.isin(sizes.index[sizes.cumsum() <= share * len(table)])]


def macro_auc(truth: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of the records' `weights`, the mean over the draws and classes of `scores`."""
    aucs = []
    for column in range(truth.shape[1]):
        for order in scores[:, :, column].argsort(axis=1):
            ones, zeros = (weights[:, order] * (truth[order, column] == x) for x in (1, 0))
            aucs.append((ones * zeros.cumsum(1)).sum(1) / ones.sum(1) / zeros.sum(1))
    return np.mean(aucs, axis=0)


@cache
def cases(settings: Preprocess) -> list[Case]:
    return [conditioned(record, settings) for record in records]


def predicted(run: Run) -> np.ndarray:
    """As `Predictor.predict`, but the test records are preprocessed only once."""
    return predict_members(group_members([run]), cases, len(records))[0]


def arms() -> dict[str, tuple[str, dict]]:
    untrained = {
        "train.steps": 40,
        "optimizer.learning_rate": 1e-9,
    }  # for batch norm's statistics
    random = ecgjax.train("ptbxl_pretrain", given.ptbxl, given.out / "random", untrained).folder
    same = dotted(Run.open(given.run).config.model_dump(include={"model", "preprocess"}))
    same |= {"augment.lead_gain": 1.1}
    return {
        "fine-tuned": ("finetune", {"train.init_from": given.run}),
        "frozen": ("finetune", {"train.init_from": given.run, **FROZEN}),
        "ptbxl_quick": ("ptbxl_quick", SCRATCH),
        "same network": ("ptbxl_quick", SCRATCH | same),
        "random frozen": ("finetune", {"train.init_from": random, **FROZEN}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for name in ("ptbxl", "run", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--fold", type=int, default=10)
    parser.add_argument("--share", type=float, action="append")
    parser.add_argument("--draws", type=int, default=3)
    given = parser.parse_args()
    keep_freed_memory(), start_steps_inline()
    table = pd.read_csv(given.ptbxl / "ptbxl_database.csv").rename(
        columns={"patient_id": "patient"}
    )
    table["record"] = [Path(name).name for name in table.filename_lr]
    table["labels"] = [
        ";".join(name for name, more in CLASSES.items() if {name, *more} & set(codes))
        for codes in map(ast.literal_eval, table.scp_codes)
    ]
    table = table[table.labels != ""]
    test = table[table.strat_fold == given.fold]
    truth = np.array([[name in x.split(";") for name in CLASSES] for x in test.labels])
    records = [ecgjax.read_record(given.ptbxl / name) for name in test.filename_lr]
    patients = test.patient.factorize()[0]
    count = patients.max() + 1
    weights = np.random.default_rng(0).multinomial(count, [1 / count] * count, 1000)[:, patients]
    weights, compared = np.vstack([np.ones(len(test)), weights]), arms()

    for share in given.share or (0.01, 0.1):
        first = None
        for arm, (recipe, settings) in compared.items():
            scores = []
            for seed in range(given.draws):
                rows = drawn(table[table.strat_fold <= 8], share, seed)
                data = folder_of(rows, given.out / f"labels-{share}-{seed}")
                keys = settings | {"data.card": "ptbxl", "split.test": 0, "seed": seed}
                run = ecgjax.train(recipe, data, given.out / f"{arm}-{share}-{seed}", keys)
                scores.append(predicted(Run.open(run.folder)))
            aucs = macro_auc(truth, np.array(scores), weights)
            first = aucs if first is None else first
            each = (macro_auc(truth, x[None], weights[:1])[0] for x in scores)
            low, high = np.percentile((first - aucs)[1:], [2.5, 97.5])
            print(
                f"| {share:.0%} | {arm} | {aucs[0]:.4f} | {' '.join(f'{x:.3f}' for x in each)} | "
                f"{first[0] - aucs[0]:.3f} behind ({low:.3f} to {high:.3f}) |",
                flush=True,
            )
