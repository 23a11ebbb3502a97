"""The trainer's batches, for someone else's loop."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import grain
import numpy as np

from ecgjax._errors import EcgjaxError, suggest
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import Train
from ecgjax.data._dataset import Dataset, open_for_training
from ecgjax.data._given import Data, locate_data, recipe_for
from ecgjax.data._parts import part_records
from ecgjax.data.pipeline._pipeline import Batch, Pipeline
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.data.pipeline._targets import labels_of
from ecgjax.runtime._storage import Place
from ecgjax.signal._preprocess import Slicer, example_starts


class Batches(grain.MapDataset[Batch]):
    def __init__(
        self, make: Callable[[int], Batch], count: int, source: Dataset, names: Sequence[str]
    ) -> None:
        super().__init__(grain.MapDataset.range(count).map(make))
        self.classes, self.records = list(source.targets or source.card.classes), list(names)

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
    `records` the records of the part.

    Args:
        recipe: a recipe's name or path. It must classify whole records, or be a regression.
        data: a folder, a card's name or Records, as for `ecgjax.train`.
        split: "train" gives the very batches that training would get, shuffled and augmented,
            one for each step. "validation" and "test" give every slice once, in order, with
            each slice's place in `records` under `record`.
        set: changes to the recipe, by dotted key.

    Examples:
        >>> batches = dataset("demo", set={"data.simulate": 27, "train.batch_size": 4})
        >>> batches[0]["label"].shape, batches.classes[:2]
        ((4,), ['Normal', 'AF'])
    """
    config, card = recipe_for(recipe, data, set or {})
    if config.beats or config.denoise or config.segment:
        raise EcgjaxError(f"{recipe}: is for {config.task}; give a recipe for whole records")
    _, source = open_for_training(locate_data(data).folders, config, card)
    ids, _, _ = part_records(source, config)
    if split not in ids:
        raise EcgjaxError(f"split {split}: no such part; {suggest(split, ids)}")
    if not ids[split]:
        raise EcgjaxError(f"the {split} part is empty; raise split.{split}")
    if split != "train":
        return _in_order(source, ids[split], config)
    on_host = config.augment.model_copy(update={"on_device": False})
    config = config.model_copy(update={"augment": on_host})
    pipeline = Pipeline(RecordSlices(source, ids[split], config), config)
    steps = config.train.steps or config.train.epochs * pipeline.steps_per_epoch
    return Batches(pipeline.batches.__getitem__, steps, source, ids[split])


def _in_order(source: Dataset, names: Sequence[str], config: Config) -> Batches:
    settings, size = config.preprocess, config.train.batch_size
    labels = labels_of(source, names, Train())["label"]
    slices = [
        (row, start)
        for row, name in enumerate(names)
        for start in example_starts(source.entries[name].samples, settings)
    ]

    def batch(index: int) -> Batch:
        own = slices[index * size : (index + 1) * size]
        rows = np.array([row for row, _ in own])
        read = {row: source.read(names[row]) for row in dict.fromkeys(rows.tolist())}
        signal = np.stack([Slicer(read[row][0], settings).at(start) for row, start in own])
        meta = np.stack([read[row][1] for row, _ in own])
        return {"signal": signal, "meta": meta, "label": labels[rows], "record": rows}

    return Batches(batch, -(-len(slices) // size), source, names)
