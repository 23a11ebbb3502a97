"""The grain pipeline of every task: shuffle, batch, shard by host, read and augment.

Every stage has random access, so a batch depends only on the seed and the step.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing

import grain
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch, Draw, Examples
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, SAME_ORDER_SINCE, Passes
from ecgjax.data.pipeline._workers import in_processes

ENDLESS = 2**52  # grain works lengths out in floating point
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
        if version < SAME_ORDER_SINCE:
            from ecgjax.data.pipeline._earlier_draws import earlier_batches  # which imports this

            self.batches = earlier_batches(examples, config, host, hosts, version)
        else:
            shards = _draws(examples.pools, config.seed).batch(size // hosts, batch_fn=list)
            self.batches = shards[host::hosts].map(examples.batch)

    def between(
        self, first_step: int, last_step: int, processes: int = 0
    ) -> AbstractContextManager[Iterator[Batch]]:
        """The batches from `first_step` up to `last_step`, prefetched."""
        steps = self.batches[first_step:last_step]
        if processes:
            return in_processes(steps, processes)
        options = grain.ReadOptions(self._threads, prefetch_buffer_size=4 * self._threads)
        return closing(iter(steps.to_iter_dataset(options)))


def shuffled(seed: int, turn: int, pool: np.ndarray) -> grain.MapDataset[int]:
    if len(pool) < _GRAIN_SHUFFLES_FROM:
        return grain.MapDataset.range(ENDLESS).map(Passes(pool, lambda n: [seed, turn, n, 1]))
    pool_seed = int(np.random.SeedSequence([seed, turn]).generate_state(1)[0])
    return grain.MapDataset.source(pool).shuffle(pool_seed).repeat()


def round_robin(streams: Sequence[grain.MapDataset[int]], seed: int) -> grain.MapDataset[Draw]:
    mixed = grain.MapDataset.mix(streams) if len(streams) > 1 else streams[0]
    return mixed.map_with_index(lambda index, item: (item, np.random.default_rng([seed, index])))


def _draws(pools: Sequence[np.ndarray], seed: int) -> grain.MapDataset[Draw]:
    """Each round has one example from every pool, in a new order."""
    draws = round_robin([shuffled(seed, *each) for each in enumerate(pools)], seed)
    turn_of = Passes(np.arange(len(pools)), lambda round_: [seed, round_, 2])
    rounds = grain.MapDataset.range(ENDLESS).map(lambda i: i - i % len(pools) + int(turn_of(i)))
    return rounds.map(draws.__getitem__) if len(pools) > 1 else draws[:ENDLESS]
