"""Embeddings of records: the features that enter a model's last layer."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.evaluation._ensemble import Group
from ecgjax.runs._forward import Forward
from ecgjax.tasks.units._unit import Case


def embed_members(
    groups: Sequence[Group], records: Callable[[Preprocess], Iterable[Case]], count: int
) -> np.ndarray:
    """(record, feature) embeddings, averaged over slices, with the members' concatenated."""
    by_member: dict[int, np.ndarray] = {}
    for group in groups:
        forward = Forward(group.model, group.task, embeds=True)
        features = np.stack(list(forward(group.stacked, records(group.settings), count)), axis=1)
        by_member |= dict(zip(group.members, features, strict=True))
    return np.concatenate([by_member[i] for i in sorted(by_member)], axis=1, dtype=np.float32)
