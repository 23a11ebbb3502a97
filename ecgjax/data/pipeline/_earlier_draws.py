"""The batches of earlier `DRAWS_VERSION`s, so that a resumed run ends as in its original release.

1. Grain shuffles the slices and supplies the generators. White noise is drawn as floats.
2. Each epoch is a NumPy permutation, and each position in the stream seeds a generator.
3. Grain shuffles large pools again. Beats and noisy windows get a generator per example, and no
   longer one per batch, so a host can make its shard alone.
4. Balanced classes are reordered in each round: microbatches and ensemble members take every n-th
   row, so in a fixed order each saw only some classes. A blank label is unknown and no longer 0,
   and the loss is the mean over the known labels alone.
5. Whole records are repaired when they are prepared, and have a limit on their length. Each label
   and patient gets one spelling. The order and the generators are those of 4.
6. Slices of whole records are made a batch at a time, from 16 bits and with hashed random numbers,
   unless `why_not_packed` has a reason. All other examples are those of 5.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import grain
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data.beats._batches import BeatExamples
from ecgjax.data.pipeline._examples import Batch, Draw, Examples
from ecgjax.data.pipeline._noisy_windows import NoisyExamples
from ecgjax.data.pipeline._pipeline import ENDLESS, round_robin, shuffled
from ecgjax.data.pipeline._sampling import Passes
from ecgjax.data.pipeline._slices import RecordSlices


def earlier_batches(
    examples: Examples, config: Config, host: int, hosts: int, version: int
) -> grain.MapDataset[Batch]:
    pools, seed, size = examples.pools, config.seed, config.train.batch_size
    one_rng = version < 3 and isinstance(examples, BeatExamples | NoisyExamples)
    make: Callable[..., Batch] = examples.batch

    def permuted(turn: int, pool: np.ndarray) -> grain.MapDataset[int]:
        order = Passes(pool, lambda n: [seed, n, turn, 1] if one_rng else [seed, turn, n, 1])
        return grain.MapDataset.range(ENDLESS).map(order)

    def shard_of_whole(step: int, draws: Sequence[Draw]) -> Batch:
        rng = np.random.default_rng([seed, step])
        shared = {"shared": rng} if isinstance(examples, BeatExamples) else {}
        whole = make([(item, rng) for item, _ in draws], **shared)
        return {k: x[host * size // hosts : (host + 1) * size // hosts] for k, x in whole.items()}

    if version == 1 and not one_rng:
        streams = [grain.MapDataset.source(pool).seed(seed).shuffle().repeat() for pool in pools]
        mixed = grain.MapDataset.mix(streams) if config.train.balance else streams[0]
        draws = mixed.random_map(lambda item, rng: (item, copy.deepcopy(rng)))  # grain reuses it
        make = partial(make, coarse=False) if isinstance(examples, RecordSlices) else make
    else:
        stream = partial(shuffled, seed) if version == 3 else permuted
        draws = round_robin([stream(*each) for each in enumerate(pools)], seed)
    if one_rng:
        return draws.batch(size, batch_fn=list).map_with_index(shard_of_whole)
    return draws[:ENDLESS].batch(size // hosts, batch_fn=list)[host::hosts].map(make)
