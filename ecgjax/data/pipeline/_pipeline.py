"""The grain pipeline of every task: shuffle, batch, shard by host, read and augment.

Every stage has random access, so a batch depends only on the seed and the step.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial

import grain
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch, Draw, Examples
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, Passes
from ecgjax.data.pipeline._workers import in_processes

_ENDLESS = 2**52  # grain works lengths out in floating point
_GRAIN_SHUFFLES_FROM = 2**13  # examples; with a hundred, grain's shuffle is slower than a read


class Pipeline:
    """A run's batches, by step. With several `hosts`, each makes only its shard of a batch."""

    def __init__(
        self,
        examples: Examples,
        config: Config,
        host: int = 0,
        hosts: int = 1,
        version: int = DRAWS_VERSION,
    ) -> None:
        size, self._threads = config.train.batch_size, config.train.workers
        self.steps_per_epoch = -(-sum(map(len, examples.pools)) // size)
        if version < 3 and examples.SHARED_GENERATOR:
            rows = slice(host * size // hosts, (host + 1) * size // hosts)
            whole = _drawn_together(examples.pools, config.seed, size).map(examples.batch)
            self.batches = whole.map(lambda batch: {k: x[rows] for k, x in batch.items()})
        else:
            draws = _drawn(examples.pools, config.seed, config.train.balance, version)
            shares = draws[:_ENDLESS].batch(size // hosts, batch_fn=list)
            self.batches = shares[host::hosts].map(examples.batch)

    def between(
        self, first_step: int, last_step: int, processes: int = 0
    ) -> AbstractContextManager[Iterator[Batch]]:
        """The batches from `first_step` up to `last_step`, prefetched."""
        steps = self.batches[first_step:last_step]
        if processes:
            return in_processes(steps, processes)
        options = grain.ReadOptions(self._threads, prefetch_buffer_size=4 * self._threads)
        return closing(iter(steps.to_iter_dataset(options)))


def _drawn(
    pools: Sequence[np.ndarray], seed: int, balance: bool, version: int
) -> grain.MapDataset[Draw]:
    if version == 1:
        streams = [grain.MapDataset.source(pool).seed(seed).shuffle().repeat() for pool in pools]
        mixed = grain.MapDataset.mix(streams) if balance else streams[0]
        return mixed.random_map(lambda item, rng: (item, copy.deepcopy(rng)))  # it is only lent

    def shuffled(turn: int, pool: np.ndarray) -> grain.MapDataset[int]:
        if version < 3 or len(pool) < _GRAIN_SHUFFLES_FROM:
            return _endless().map(Passes(pool, lambda epoch: [seed, turn, epoch, 1]))
        pool_seed = int(np.random.SeedSequence([seed, turn]).generate_state(1)[0])
        return grain.MapDataset.source(pool).shuffle(pool_seed).repeat()

    mixed = _in_turn([shuffled(*each) for each in enumerate(pools)])
    draws = mixed.map_with_index(lambda index, item: (item, np.random.default_rng([seed, index])))
    if version < 4 or len(pools) == 1:
        return draws
    turn_of = Passes(np.arange(len(pools)), lambda round_: [seed, round_, 2])
    return _endless().map(lambda place: draws[place - place % len(pools) + int(turn_of(place))])


def _drawn_together(
    pools: Sequence[np.ndarray], seed: int, size: int
) -> grain.MapDataset[list[Draw]]:
    """Each step's draws, which all have one generator."""

    def key(turn: int, epoch: int) -> list[int]:
        return [seed, epoch, turn, 1]

    def draws(step: int, items: Sequence[int]) -> list[Draw]:
        return list(zip(items, [np.random.default_rng([seed, step])] * size, strict=True))

    mixed = _in_turn([_endless().map(Passes(p, partial(key, t))) for t, p in enumerate(pools)])
    return mixed.batch(size, batch_fn=list).map_with_index(draws)


def _endless() -> grain.MapDataset[int]:
    return grain.MapDataset.range(_ENDLESS)


def _in_turn(streams: Sequence[grain.MapDataset[int]]) -> grain.MapDataset[int]:
    return grain.MapDataset.mix(streams) if len(streams) > 1 else streams[0]
