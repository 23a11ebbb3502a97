"""A recipe's task. Training, evaluation, inference, export and planning all ask it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._card import Card
from ecgjax.config._schema import AGE, Config, Kind
from ecgjax.config._training_keys import Model, Train, is_own
from ecgjax.data._classes import Truth
from ecgjax.models._own import adapt
from ecgjax.models._registry import create, names
from ecgjax.models._variables import Network
from ecgjax.tasks._objective import Objective
from ecgjax.tasks.heads._classes import Sigmoid, Softmax
from ecgjax.tasks.heads._head import Head, Validation
from ecgjax.tasks.heads._numeric import POWERS, Numeric
from ecgjax.tasks.heads._per_sample import Samples, Signal
from ecgjax.tasks.units._beats import Beats
from ecgjax.tasks.units._records import Records
from ecgjax.tasks.units._unit import Unit
from ecgjax.tasks.units._windows import LabelledWindows, NoisyWindows

Scales = tuple[tuple[float, float], ...]  # each numeric target's mean and standard deviation


_WORDING: dict[Kind, tuple[str, str]] = {  # each kind's title, and the command that uses its runs
    "records": ("a record classifier", "predict"),
    "regression": ("a regression", "predict"),
    "beats": ("a beat classifier", "analyze --run"),
    "segmentation": ("a segmenter", "evaluate"),
    "denoising": ("a denoiser", "denoise --run"),
}
WHOLE_RECORDS: tuple[Kind, ...] = ("records", "regression")


@dataclass(frozen=True)
class Task:
    kind: Kind
    unit: Unit
    heads: tuple[Head, ...]
    outputs: tuple[str, ...]  # the classes or targets; none while a card has yet to find them
    hidden: tuple[str, ...] = ()  # covariates that the network never gets, as they are targets

    @property
    def title(self) -> str:
        return _WORDING[self.kind][0]

    @property
    def needs_class(self) -> bool:
        """Whether a record is of no use unless one of its own labels is among the classes."""
        return self.kind == "records"

    @property
    def objective(self) -> Objective:
        return Objective(self.heads, tuple(c not in self.hidden for c in self.unit.covariates))

    def batch_spec(self, size: Any) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of a batch, and under `outputs` that of the network's result."""
        first, example = self.heads[0], self.unit.shape
        (label, dtype), outputs = first.label_spec(example), first.output_shape(example)
        if self.heads[1:]:
            label = outputs = (len(self.outputs),)
        shapes = {"signal": example, "meta": (len(self.unit.covariates),), "outputs": outputs}
        spec = {key: jax.ShapeDtypeStruct((size, *x), np.float32) for key, x in shapes.items()}
        return spec | {"label": jax.ShapeDtypeStruct((size, *label), dtype)}

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        """A row for each case."""
        each = [head.labels(truth, settings) for head in self.heads]
        return {key: np.concatenate([labels[key] for labels in each], axis=-1) for key in each[0]}

    def starts_at_prior(self, settings: Train) -> bool:
        """Numbers start at their mean in any case."""
        return settings.start_at_prior and not isinstance(self.heads[0], Numeric)

    def initial_bias(self, truth: Truth, width: int) -> np.ndarray:
        """For a last layer of that width. With it, each class starts as likely as it is common."""
        bias = np.concatenate([head.initial_bias(truth) for head in self.heads])
        return (bias if width == len(bias) else np.diff(bias)).astype(np.float32)  # one for two

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """The loss is over all heads' known labels, and the other scores are the first head's."""
        each = [head.validate(x, truth, card) for head, x in self.objective.columns(predictions)]
        total, count = np.sum([(v.scores["loss"] * v.labels, v.labels) for v in each], axis=0)
        scores = each[0].scores | {"loss": total / max(count, 1)}
        named = {f"validation_{key}": float(x) for key, x in scores.items() if x is not None}
        return each[0]._replace(scores=named)

    def network(self, settings: Model, source: Any = None) -> Network:
        """`source` is the class or instance of a user's own model."""
        if "num_classes" in settings.options:
            raise EcgjaxError("model.num_classes comes from the card; remove it from the recipe")
        width = None if isinstance(self.heads[0], Signal) else len(self.outputs) or 2
        if is_own(settings.name):
            return adapt(settings.name, source, width, settings.options)
        model = create(settings.name, width or 2, **settings.options)
        needs_all_logits = hasattr(model, "logistic") and not isinstance(self.heads[0], Softmax)
        return model.clone(logistic=False) if needs_all_logits else model

    def check(self, config: Config, card: Card) -> None:
        """That the card and the model's name suit the task."""
        name, choices = config.model.name, names(**self.unit.MODELS)
        if not is_own(name) and name not in choices:
            raise EcgjaxError(
                f"model.name = {name} is no model for {self.kind}; choose {some(choices)}"
            )
        if self.unit.IS_ANNOTATED not in (None, bool(card.annotations)):
            remedy = "a recipe with [beats]" if card.annotations else "a card with annotations"
            raise EcgjaxError(
                f"the card {config.data.card} does not label {self.kind}; use {remedy}"
            )
        in_context = bool(config.beats and config.beats.context)
        if not is_own(name) and in_context != (name == "beat_context"):
            raise EcgjaxError(
                "beats.context = true and model.name = beat_context go together; set both"
            )


def require_kind(name: str, kind: Kind, wanted: Kind | tuple[Kind, ...], taker: str) -> None:
    """That a run or a recipe is of a kind that a command or function works with."""
    if kind not in (kinds := (wanted,) if isinstance(wanted, str) else wanted):
        title, command = _WORDING[kind]
        raise EcgjaxError(
            f"{name}: is {title}, and {taker} takes {_WORDING[kinds[0]][0]}; "
            f"use it with `ecgjax {command}`"
        )


def task_of(config: Config, card: Card, scales: Scales = (), hidden: Iterable[str] = ()) -> Task:
    """`scales` and `hidden` come from the training records, and a run's manifest has them."""
    settings, outputs = config.preprocess, config.targets or tuple(card.classes)
    width = len(outputs)
    unit: Unit = Records(settings)
    heads: Sequence[Head] = [Sigmoid(width) if card.multilabel else Softmax(width)]
    if config.beats:
        unit, heads = Beats(settings, config.beats), [Softmax(width, calibrates=False)]
    elif config.segment:
        unit, heads = LabelledWindows(settings, config.segment), [Samples(width)]
    elif config.denoise:
        unit, heads, outputs = NoisyWindows(settings, config.denoise), [Signal(1)], ()
    elif config.regression:
        power = POWERS.get(config.train.loss or "", 2)
        heads = [Numeric(1, power, *each) for each in enumerate(scales or [(0.0, 1.0)] * width)]
        hidden = {*hidden, *({AGE} & set(map(str.casefold, outputs)))}
    return Task(config.task, unit, tuple(heads), outputs, tuple(sorted(hidden)))
