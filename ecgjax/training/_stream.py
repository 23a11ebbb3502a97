"""The trainer's batches as a grain data set, for custom training loops."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import grain
import numpy as np

from ecgjax._errors import EcgjaxError, suggest
from ecgjax.config._training_keys import Train
from ecgjax.data._given import Data, locate_data
from ecgjax.data._splits import PARTS
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.runs._recipes import recipe_for
from ecgjax.runtime._storage import Place
from ecgjax.signal._preprocess import Slicer, example_starts
from ecgjax.tasks._setup import Setup, set_up
from ecgjax.tasks._task import WHOLE_RECORDS, Task


class Batches(grain.MapDataset[Batch]):
    def __init__(
        self, make: Callable[[int], Batch], count: int, task: Task, names: Sequence[str]
    ) -> None:
        shown = np.array([task.objective.shown], np.float32)
        batches = grain.MapDataset.range(count).map(make)
        super().__init__(batches.map(lambda batch: batch | {"meta": batch["meta"] * shown}))
        self.classes, self.records = list(task.outputs), list(names)

    def __len__(self) -> int:
        return len(self._parent)

    def __getitem__(self, index: Any) -> Any:
        return self._parent[index]


def dataset(
    recipe: Place, data: Data = None, split: str = "train", set: Mapping[str, Any] | None = None
) -> grain.MapDataset:
    """A recipe's batches as a grain data set, with the trainer's split and preprocessing.

    A batch is a dict of NumPy arrays: `signal` (batch, time, lead), `meta` (batch, 2) and `label`,
    as `ecgjax.training.make_step` takes them. The data set's `classes` names the labels, and its
    `records` the records of the split. An unknown label is NaN. Where the labels repeat the age or
    the sex, its column of `meta` is 0. With `[covariates]`, `meta` has those. With `[targets]`, a
    label has a column for each logit, which takes a loss of your own.

    Args:
        recipe: a recipe's name or path. It must classify whole records, or be a regression.
        data: a folder, a card's name or Records, as for `ecgjax.train`.
        split: "train" gives exactly the batches that training would get, shuffled and augmented,
            one for each step. "validation" and "test" give every slice once, in order, with
            the index of each slice's record in `records` under `record`.
        set: changes to the recipe, by dotted key.

    Examples:
        >>> batches = dataset("demo", set={"data.simulate": 27, "train.batch_size": 4})
        >>> batches[0]["label"].shape, batches.classes[:2]
        ((4,), ['Normal', 'AF'])
    """
    config, card = recipe_for(recipe, data, set or {})
    if config.task not in WHOLE_RECORDS:
        raise EcgjaxError(f"{recipe}: is for {config.task}; give a recipe for whole records")
    if split not in PARTS:
        raise EcgjaxError(f"split {split}: no such split; {suggest(split, PARTS)}")
    on_host = config.augment.model_copy(update={"on_device": False})
    config = config.model_copy(update={"augment": on_host})
    setup = set_up(config, card, locate_data(data).folders)
    if not (names := [member.id for member in getattr(setup.division.parts, split)]):
        raise EcgjaxError(f"the {split} split is empty; raise split.{split}")
    if split != "train":
        return _in_order(setup, names)
    pipeline = Pipeline(setup.examples(), config)
    steps = config.train.total_steps(pipeline.steps_per_epoch, len(names))
    return Batches(pipeline.batches.__getitem__, steps, setup.task, names)


def _in_order(setup: Setup, names: Sequence[str]) -> Batches:
    source, settings, size = setup.dataset, setup.config.preprocess, setup.config.train.batch_size
    labels = setup.task.labels(source.truth(names), Train())["label"]
    slices = [
        (row, start)
        for row, name in enumerate(names)
        for start in example_starts(source.entries[name].samples, settings)
    ]

    def batch(index: int) -> Batch:
        chunk = slices[index * size : (index + 1) * size]
        rows = np.array([row for row, _ in chunk])
        read = {row: source.read(names[row]) for row in dict.fromkeys(rows.tolist())}
        signal = np.stack([Slicer(read[row][0], settings).at(start) for row, start in chunk])
        meta = np.stack([setup.task.unit.meta(read[row][1]) for row, _ in chunk])
        return {"signal": signal, "meta": meta, "label": labels[rows], "record": rows}

    return Batches(batch, -(-len(slices) // size), setup.task, names)
