"""The grain pipeline of every task: shuffle, batch, shard by host, read and augment.

Every stage has random access, so a batch depends only on the seed and the step.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import Literal, NamedTuple

import grain
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch, Draw, Examples
from ecgjax.data.pipeline._packed import PackedSlices, finish, why_not_packed
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, PACKED_SINCE, SAME_ORDER_SINCE, Passes
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.data.pipeline._workers import in_processes

ENDLESS = 2**52  # grain works lengths out in floating point
_GRAIN_SHUFFLES_FROM = 2**13  # examples; with a hundred, grain's shuffle is slower than a read


class Feed(NamedTuple):
    """What the host sends to the devices, which is the result of a stage of `PackedSlices`."""

    form: Literal["indices", "16 bits", "finished"] = "finished"
    steps: int = 1  # whose indices are sent at once, along a leading axis


FINISHED = Feed()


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
        self._config, self.rows = config, np.arange(size).reshape(hosts, -1)[host]
        self.packed = None
        is_new = version >= PACKED_SINCE
        if is_new and isinstance(examples, RecordSlices) and not why_not_packed(config):
            self.packed = PackedSlices(examples)
            self.batches = grain.MapDataset.range(ENDLESS).map(self._finished)
        elif version < SAME_ORDER_SINCE:
            from ecgjax.data.pipeline._earlier_draws import earlier_batches  # which imports this

            self.batches = earlier_batches(examples, config, host, hosts, version)
        else:
            shards = _draws(examples.pools, config.seed).batch(size // hosts, batch_fn=list)
            self.batches = shards[host::hosts].map(examples.batch)

    def between(
        self, first_step: int, last_step: int, processes: int = 0, feed: Feed = FINISHED
    ) -> AbstractContextManager[Iterator[Batch]]:
        """The batches from `first_step` up to `last_step`, prefetched."""
        steps = self.sent(feed)[first_step : last_step : feed.steps]
        if processes and feed.form != "indices":
            return in_processes(steps, processes)
        options = grain.ReadOptions(self._threads, prefetch_buffer_size=4 * self._threads)
        return closing(iter(steps.to_iter_dataset(options)))

    def sent(self, feed: Feed) -> grain.MapDataset[Batch]:
        """What is sent for the dispatch that starts at each step."""
        if feed.form == "finished":
            return self.batches
        assert self.packed
        steps, choose = (
            grain.MapDataset.range(ENDLESS),
            partial(self.packed.choose, rows=self.rows),
        )
        if feed.form == "16 bits":
            return steps.map(choose).map(self.packed.cut)
        return steps.map(lambda first: choose(first + np.arange(feed.steps)[:, None]))

    def _finished(self, step: int) -> Batch:
        assert self.packed
        raw = self.packed.cut(self.packed.choose(step, self.rows))
        return finish(raw, self._config.augment, self._config.preprocess)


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
