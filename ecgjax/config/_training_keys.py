"""The recipe sections for the model, the optimiser and the training loop."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ecgjax._errors import suggest
from ecgjax.config._data_keys import Fraction, Share
from ecgjax.config._validation import Section, as_list, dotted, optional

PRETRAINED = "pretrained"  # in place of a model's name


def is_user_code(name: str | None) -> bool:
    """Whether `name` refers to user code, as `mine.py:Net` does, rather than to a built-in."""
    return ":" in (name or "")


def _built_in_or_custom(*built_in: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in built_in and not is_user_code(name):
            raise ValueError(f"{suggest(name, built_in)}, or give a custom one as FILE.py:NAME")
        return name

    return AfterValidator(check)


class Model(Section):
    """The network. Any other key in this table is passed to the model as an option.

    Attributes:
        name: a built-in model, or a custom one as `FILE.py:NAME` or `MODULE:NAME`. Changing the
            name drops the model options that the recipe had. `pretrained` takes the model, the
            preprocessing and `augment.shift` from `train.init_from`, where the recipe sets none.
    """

    model_config = ConfigDict(extra="allow")
    name: str = "dse_resnet"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Optimizer(Section):
    """The optimiser and its learning-rate schedule.

    Attributes:
        name: `adamw`, `sgd`, `adam` (whose weight decay is an L2 penalty), `muon`, or a custom one
            as `FILE.py:NAME`. Muon updates the hidden layers' kernels, and Adam then updates the
            other weights, at 0.3 times the learning rate and without weight decay.
        learning_rate: the peak learning rate.
        momentum: the momentum of SGD and Muon, or Adam's beta1.
        weight_decay: the weight decay, which applies to kernels only.
        clip_norm: gradients are clipped to this global norm; 0 turns clipping off.
        schedule: `constant`, `cosine` or `linear` down to 0, `step`, `plateau` or `exponential`.
            With a `warmup`, `cosine` and `linear` are one-cycle schedules.
        warmup: the fraction of the steps over which the learning rate rises linearly.
        decay: the factor by which `step` and `plateau` multiply the learning rate.
        decay_at: when `step` decays, as fractions of all steps; [0.6] is epoch 30 of 50.
        decay_patience: `plateau` decays each time this many validations pass without a new best.
        epoch_decays: the factors that `exponential` applies after each epoch. The last one repeats.
    """

    name: Annotated[str, _built_in_or_custom("sgd", "adam", "adamw", "muon")] = "adamw"
    learning_rate: PositiveFloat = 1e-3
    momentum: Fraction = 0.9
    weight_decay: NonNegativeFloat = 0.0
    clip_norm: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "linear", "step", "plateau", "exponential"] = "constant"
    warmup: Fraction = 0.0
    decay: Share = 0.1
    decay_at: tuple[Share, ...] = (0.5, 0.75)
    decay_patience: PositiveInt = 10
    epoch_decays: Annotated[tuple[Share, ...], Field(min_length=1)] = (0.99,)


class Train(Section):
    """The training loop.

    Attributes:
        epochs: the number of passes over the training slices, unless `steps` is set.
        steps: the number of optimiser steps.
        scale_steps_from: the number of training records that `steps` is meant for. With more or
            fewer, the steps follow the square root of their number.
        scale_rate_from: with more training records than this, the learning rate grows in proportion
            to their number, up to four times.
        batch_size: the global batch size, in slices. It must be divisible by the number of devices
            times `accumulate`.
        accumulate: the number of microbatches for gradient accumulation, to save memory. Batch norm
            then uses each microbatch's statistics, so the trained model differs.
        precision: `float32`, or `bfloat16` for mixed precision: the activations in training are
            bfloat16, while weights, batch norm statistics and the loss stay float32.
        matmul_precision: the precision of float32 matmuls in training. `default` is bfloat16 on a
            TPU and TF32 on a recent GPU, `highest` is float32, and `high` lies between. Validation,
            evaluation and prediction always use `highest`.
        remat: whether to recompute each block's activations in the backward pass (gradient
            checkpointing). It saves memory, with the same result. A CPU's compiler may undo it.
        ema_decay: the per-step decay of an exponential moving average (EMA) of the weights and
            batch norm statistics. If set, the EMA is what is validated and kept.
        init_from: a pretrained run or shipped model to fine-tune, with a new last layer. It may
            also be a `.safetensors` or `.npz` file of a state dict in PyTorch's layout.
        init_map: a table that renames parts of the pretrained weights' dotted names, such as
            `{ "layer1.0" = "member1.block1", bn1 = "norm1" }`. What finds no place is skipped.
        init_only: the layers to load, as dotted paths in this model, such as `member1.stem`.
        trunk_rate: with `init_from`, the learning rate's multiplier for all layers but the last. At
            0 those layers and their batch norm statistics are frozen, and have no dropout.
        layer_decay: a further multiplier, applied once more for each layer from the last one down.
        probe_first: the fraction of the steps in which the last layer alone learns, at the start.
        loss: for a regression, `squared` (the default) or `absolute`. For any task, a custom loss
            as `FILE.py:NAME`.
        label_smoothing: the share of each class label that is spread evenly over all its values.
        focal_gamma: the exponent of the focal loss (Lin et al., 2017), which weighs easy examples
            down. 0 is plain cross-entropy, and 2 is usual.
        start_at_prior: whether the last layer's bias is initialised from the class frequencies.
        eval_every: steps between validations, each of which saves a checkpoint. Default: one epoch.
        checkpoint_every: steps between additional checkpoints.
        monitor: the validation score that picks the best checkpoint. It is `loss`, or any other
            score of the log, such as `macro_auc`, `mae` or a target's `NAME_auc`. `last` takes the
            final step. In the macro averages, a class with n < 10 cases has the weight n / 10.
        patience: stop early after this many validations without a new best; 0 never stops early.
        processes: data-loading worker processes for each training process. The default is none on a
            CPU, and with accelerators one for each spare core, up to 8. They change no batch.
        workers: data-loading threads, used when there are no worker processes.
        data_on_device: whether the training records stay in each device's memory, in 16 bits. By
            default they do on accelerators, if they fit. It changes no batch.
        steps_per_dispatch: how many steps then run in one dispatch. The default is 1 on a CPU, and
            up to 64 on accelerators. TensorBoard gets the last loss of each dispatch.
        side_by_side: whether a study's trials run at the same time, one on each device. By default
            they do if they share a compiled step, and would use more than half of the devices.
        profile: whether to profile the third to seventh dispatch after a start, into
            `RUN/tensorboard/plugins/profile/`, for XProf or Perfetto.
        balance: whether to sample the classes in turn (balanced sampling). Epochs keep their size.
        class_weights: class weights for the loss: `inverse` or `inverse_log` of each class's count
            in training, or a number for each class. They are scaled to a mean of 1.
    """

    epochs: PositiveInt = 50
    steps: PositiveInt | None = None
    scale_steps_from: PositiveInt | None = optional(None)
    scale_rate_from: PositiveInt | None = optional(None)
    batch_size: PositiveInt = 32
    accumulate: PositiveInt = 1
    precision: Literal["float32", "bfloat16"] = "float32"
    matmul_precision: Literal["default", "high", "highest"] = "default"
    remat: bool = False
    ema_decay: Fraction = 0.0
    init_from: Annotated[str, Field(min_length=1)] | None = None
    init_map: Annotated[dict[str, str], BeforeValidator(dotted)] = optional({})
    init_only: Annotated[tuple[str, ...], BeforeValidator(as_list)] = optional(())
    trunk_rate: Annotated[float, Field(ge=0, le=1)] = 1.0
    layer_decay: Annotated[float, Field(gt=0, le=1)] = optional(1.0)
    probe_first: Fraction = optional(0.0)
    loss: Annotated[str, _built_in_or_custom("squared", "absolute")] | None = None
    label_smoothing: Fraction = optional(0.0)
    focal_gamma: NonNegativeFloat = optional(0.0)
    start_at_prior: bool = False
    eval_every: PositiveInt | None = None
    checkpoint_every: PositiveInt | None = None
    monitor: Annotated[str, AfterValidator(lambda x: x.removeprefix("validation_"))] = "loss"
    patience: NonNegativeInt = 0
    processes: NonNegativeInt | None = None
    workers: NonNegativeInt = 1
    data_on_device: bool | None = optional(None)
    steps_per_dispatch: PositiveInt | None = optional(None)
    side_by_side: bool | None = optional(None)
    profile: bool = False
    balance: bool = False
    class_weights: Literal["none", "inverse", "inverse_log"] | tuple[PositiveFloat, ...] = "none"

    @property
    def slows_trunk(self) -> bool:
        return self.trunk_rate < 1 or self.layer_decay < 1 or self.probe_first > 0

    def total_steps(self, steps_per_epoch: int, records: int) -> int:
        scale = math.sqrt(records / self.scale_steps_from) if self.scale_steps_from else 1
        return math.ceil(scale * self.steps) if self.steps else self.epochs * steps_per_epoch

    def rate_scale(self, records: int) -> float:
        return min(max(records / self.scale_rate_from, 1), 4) if self.scale_rate_from else 1

    @model_validator(mode="after")
    def _scaled_steps_are_set(self) -> Self:
        if self.scale_steps_from and not self.steps:
            raise ValueError("scale_steps_from scales train.steps; set that too")
        return self

    @model_validator(mode="after")
    def _patience_has_a_metric(self) -> Self:
        if self.patience and self.monitor == "last":
            raise ValueError("patience needs a metric to watch; set train.monitor=loss or macro_f1")
        return self
