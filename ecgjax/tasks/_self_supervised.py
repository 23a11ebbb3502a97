"""Pretraining has two objectives, and a term that either may add.

`contrastive` is InfoNCE between two slices of one record, against the batch's other records on all
devices, as in CLOCS (Kiyasseh et al., 2021). Each slice loses some leads at random.

`jepa` (Assran et al., 2023) hides blocks of a slice. From the rest, a predictor of one transformer
block gives the hidden steps' features. Its targets are layer-normed, and come from the weights'
moving average on the whole slice. The loss is L1. A transformer gets only the visible tokens, and a
convolutional trunk gets zeros in place of the others.

With `pretrain.beat`, a dense layer on the embedding also draws one beat in all leads. The beat is
0.7 s around the steepest QRS of the other slice, or for JEPA of the same one, with its amplitudes
compressed. That keeps the shape of the waves linear in the features, which is what few labels need.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax._errors import EcgjaxError
from ecgjax.config._task_keys import BEAT_S, Pretrain
from ecgjax.models._common import compressed
from ecgjax.models._encoder import Encoder
from ecgjax.models._variables import HEAD, Variables
from ecgjax.nn._mode import Mode, after, row_keys
from ecgjax.tasks._objective import Batch, Objective

_BLOCKS = 8  # of a slice, for JEPA's mask
_BEFORE_QRS_S, _QRS_S = 0.26, 0.12
_BEAT_COMPRESSION, _BEAT_GAIN, _DRAWN_GAIN = 8.0, 10.0, 0.3

Slices = Float[Array, "batch time lead"]


@dataclass(frozen=True, kw_only=True)
class SelfSupervised(Objective):
    settings: Pretrain
    fs: float

    def training_loss(
        self,
        model: Encoder,
        variables: Variables,
        batch: Batch,
        mode: Mode,
        key: Array,
        average: Any,
    ) -> tuple[Array, None, Variables]:
        keys = row_keys(key, len(batch["signal"]), mode)
        keys = jax.vmap(partial(jax.random.split, num=2), out_axes=1)(keys)
        if model.is_jepa:
            loss, outputs, statistics = self._jepa(model, variables, batch, mode, keys, average)
            drawn = batch["signal"]
        else:
            loss, outputs, statistics = self._contrastive(model, variables, batch, mode, keys)
            drawn = jnp.concatenate([batch["other"], batch["signal"]])
        if self.settings.beat:
            beats = steepest_beat(drawn, self.fs)
            guess = _DRAWN_GAIN * outputs["beat"].reshape(beats.shape)
            apart = jnp.abs(guess - _BEAT_GAIN * compressed(beats, _BEAT_COMPRESSION))
            errors = jnp.where(apart < 1, apart * apart / 2, apart - 0.5)  # Huber's
            loss += self.settings.beat * (errors * drawn.any(axis=1, keepdims=True)).mean()
        return loss, None, statistics

    def _contrastive(
        self, model: Encoder, variables: Variables, batch: Batch, mode: Mode, keys: Array
    ) -> tuple[Array, dict[str, Array], Variables]:
        if (rows := len(batch["signal"])) % model.members:  # both slices must go to one member
            raise EcgjaxError(
                f"model.members = {model.members} does not divide the {rows} examples on a "
                "device; change train.batch_size"
            )
        views = map(self._without_leads, (batch["signal"], batch["other"]), keys)
        pooled, steps, statistics = model.encode(variables, jnp.concatenate(list(views)), mode)
        outputs = model.heads(0).apply({"params": variables["params"][HEAD]}, pooled, steps)
        return info_nce(outputs["projection"], self.settings.temperature, mode), outputs, statistics

    def _jepa(
        self,
        model: Encoder,
        variables: Variables,
        batch: Batch,
        mode: Mode,
        keys: Array,
        average: Any,
    ) -> tuple[Array, dict[str, Array], Variables]:
        signal = batch["signal"]
        # The statistics that are kept are those of whole slices, which is what a user gives.
        teacher = model.encode(variables | {"params": average["params"]}, signal, mode)
        targets = jax.nn.standardize(teacher.steps, axis=2)
        (rows, count, channels), time = targets.shape, signal.shape[1]
        hidden, kept = block_mask(keys[1], count, self.settings.mask)
        context = after(teacher.pooled, self._without_leads(signal, keys[0]), mode)
        if model.drops_steps:
            pooled, steps, _ = model.encode(variables, context, mode, kept)
            steps = jnp.zeros_like(targets).at[jnp.arange(rows)[:, None], kept].set(steps)
        else:
            context *= ~hidden[:, np.arange(time) * count // time, None]
            pooled, steps, _ = model.encode(variables, context, mode)
        head = {"params": variables["params"][HEAD]}
        outputs = model.heads(channels).apply(head, pooled, steps, hidden)
        errors = jnp.abs(outputs["steps"] - targets).mean(axis=2)
        return errors.mean(where=hidden), outputs, teacher.statistics

    def _without_leads(self, signal: Slices, keys: Array) -> Slices:
        """Each slice loses its own share of the leads, but never the last that it has."""
        draws = jax.vmap(lambda key: jax.random.uniform(key, (1 + signal.shape[2],)))(keys)
        share, ranks = 2 * self.settings.lead_mask * draws[:, :1], draws[:, 1:] * signal.any(axis=1)
        return signal * (ranks >= jnp.minimum(share, ranks.max(axis=1, keepdims=True)))[:, None]


def info_nce(projections: Float[Array, "rows dimension"], temperature: float, mode: Mode) -> Array:
    """The loss of this device's rows. Its first half pairs with its second, row by row."""
    rows = len(projections)
    ours = projections * jax.lax.rsqrt(jnp.square(projections).sum(axis=1, keepdims=True) + 1e-12)
    everyone, places = ours, jnp.arange(rows)
    if mode.axis_name:
        everyone = jax.lax.all_gather(ours, mode.axis_name, tiled=True)
        places += rows * jax.lax.axis_index(mode.axis_name)
    is_itself = places[:, None] == jnp.arange(len(everyone))[None]
    logits = jnp.where(is_itself, -1e9, ours @ everyone.T / temperature)
    partners = jnp.roll(places, rows // 2)
    return -jax.nn.log_softmax(logits)[jnp.arange(rows), partners].mean()


def block_mask(keys: Array, steps: int, share: float) -> tuple[Bool[Array, "batch step"], Array]:
    """Which steps are hidden, and the indices of the others, of which each row has as many."""
    draws = jax.vmap(lambda key: jax.random.uniform(key, (_BLOCKS,)))(keys)
    order = jnp.argsort(draws[:, np.arange(steps) * _BLOCKS // steps], axis=1)
    kept = int(np.clip(round((1 - share) * steps), 1, steps - 1))
    return jnp.argsort(order, axis=1) >= kept, order[:, :kept]


def steepest_beat(signal: Slices, fs: float) -> Float[Array, "batch beat lead"]:
    """The whole beat whose QRS has the most energy in its slopes, less each lead's median."""
    length, before = round(BEAT_S * fs), round(_BEFORE_QRS_S * fs)
    window = np.hanning(round(_QRS_S * fs / 2) * 2 + 1).astype(np.float32)
    energy = jnp.square(jnp.diff(signal, axis=1)).sum(axis=2)
    energy = jax.vmap(lambda row: jnp.convolve(row, window, "same"))(energy)
    starts = energy[:, before : signal.shape[1] - length + before + 1].argmax(axis=1)
    beats = jax.vmap(lambda x, start: jax.lax.dynamic_slice_in_dim(x, start, length))(
        signal, starts
    )
    return beats - jnp.median(beats[:, :: max(length // 14, 1)], axis=1, keepdims=True)
