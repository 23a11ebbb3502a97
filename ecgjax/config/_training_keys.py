"""The sections of a recipe that say what is trained, and how."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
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
from ecgjax.config._validation import Section


def is_own(name: str | None) -> bool:
    """Whether it names the user's code, as `mine.py:Net` does, and not something of ours."""
    return ":" in (name or "")


def _ours_or_own(*ours: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in ours and not is_own(name):
            raise ValueError(f"{suggest(name, ours)}, or give your own as FILE.py:NAME")
        return name

    return AfterValidator(check)


class Model(Section):
    """The network. This table's other keys are the model's own options.

    Attributes:
        name: one of our models, or your own as `FILE.py:NAME` or `MODULE:NAME`. Changing it drops
            the options that the recipe had.
    """

    model_config = ConfigDict(extra="allow")
    name: str = "dse_resnet"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Optimizer(Section):
    """The optimiser, and the schedule of its learning rate.

    Attributes:
        name: `adamw`, `sgd`, `adam` (whose weight decay is an L2 penalty), `muon`, or your own as
            `FILE.py:NAME`. Muon takes the hidden layers' kernels, and leaves the other weights to
            Adam at 0.3 of the rate, without decay.
        learning_rate: the peak rate.
        momentum: SGD's and Muon's momentum, or Adam's first decay.
        weight_decay: it acts on kernels only.
        clip_norm: the largest norm of the whole gradient; 0 never clips.
        schedule: `constant`, `cosine` or `linear` down to 0, `step`, `plateau` or `exponential`.
            With a `warmup`, `cosine` and `linear` are one cycle.
        warmup: the share of the steps in which the rate rises linearly.
        decay: what `step` and `plateau` multiply the rate by.
        decay_at: the shares of the steps after which `step` does so; [0.6] is epoch 30 of 50.
        decay_patience: `plateau` does so each time this many validations bring no new best.
        epoch_decays: `exponential`'s factor after each epoch. The last one repeats.
    """

    name: Annotated[str, _ours_or_own("sgd", "adam", "adamw", "muon")] = "adamw"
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
    """The loop.

    Attributes:
        epochs: passes over the training slices, unless `steps` is set.
        steps: the number of steps.
        batch_size: slices in a step, over all devices. Their number times `accumulate` must divide
            it.
        accumulate: parts in which a batch is worked through, to save memory. Batch statistics are
            then each part's, so the model differs.
        precision: `float32`, or `bfloat16` for the training pass's activations. Weights,
            statistics and the loss stay float32.
        matmul_precision: how training multiplies float32 arrays. With `default`, a TPU rounds them
            to bfloat16 and a recent GPU to TF32; `high` lies between, and `highest` is float32.
            Validation, evaluation and answers always use `highest`.
        remat: whether each block's activations are computed again for the gradient, to save memory.
            The result is the same. A CPU's compiler may undo it.
        ema_decay: if set, a moving average of the weights and batch statistics is validated and
            kept, with this decay in each step.
        init_from: a run or a shipped model to start from, with a new last layer.
        trunk_rate: with `init_from`, the share of the learning rate that all layers but the last
            get. At 0 they are frozen, with their batch statistics, and have no dropout.
        loss: for a regression, `squared` (the default) or `absolute`. For any task, your own as
            `FILE.py:NAME`.
        start_at_prior: whether the last layer's bias starts at the frequencies of the classes.
        eval_every: steps between validations, each with a checkpoint. Without it, one epoch.
        checkpoint_every: steps between further checkpoints.
        monitor: the validation figure that picks the best checkpoint: `loss`, `accuracy`,
            `macro_f1`, `micro_f1` or `macro_auc`. `last` takes the final step. In the macro
            figures, a class with n < 10 cases counts n tenths.
        patience: stop after this many validations without a new best; 0 never stops early.
        processes: worker processes that make this process's batches. Without it, there are none on
            a CPU, and with accelerators one for each spare core, up to 8. They change no batch.
        workers: threads that do so where there are no processes.
        profile: whether to trace the third to seventh step after a start, into
            `RUN/tensorboard/plugins/profile/`, for XProf or Perfetto.
        balance: whether to draw from each class in turn. An epoch keeps its length.
        class_weights: the loss's weights: `inverse` or `inverse_log` of each class's count in
            training, or a number for each class. They are scaled to a mean of 1.
    """

    epochs: PositiveInt = 50
    steps: PositiveInt | None = None
    batch_size: PositiveInt = 32
    accumulate: PositiveInt = 1
    precision: Literal["float32", "bfloat16"] = "float32"
    matmul_precision: Literal["default", "high", "highest"] = "default"
    remat: bool = False
    ema_decay: Fraction = 0.0
    init_from: Annotated[str, Field(min_length=1)] | None = None
    trunk_rate: Annotated[float, Field(ge=0, le=1)] = 1.0
    loss: Annotated[str, _ours_or_own("squared", "absolute")] | None = None
    start_at_prior: bool = False
    eval_every: PositiveInt | None = None
    checkpoint_every: PositiveInt | None = None
    monitor: Literal["loss", "macro_f1", "micro_f1", "accuracy", "macro_auc", "last"] = "loss"
    patience: NonNegativeInt = 0
    processes: NonNegativeInt | None = None
    workers: NonNegativeInt = 1
    profile: bool = False
    balance: bool = False
    class_weights: Literal["none", "inverse", "inverse_log"] | tuple[PositiveFloat, ...] = "none"

    @model_validator(mode="after")
    def _patience_has_a_figure(self) -> Self:
        if self.patience and self.monitor == "last":
            raise ValueError("patience needs a figure to watch; set train.monitor=loss or macro_f1")
        return self
