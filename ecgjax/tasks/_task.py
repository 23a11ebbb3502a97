"""A recipe's task, as used by training, evaluation, inference, export and planning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._card import Card
from ecgjax.config._schema import AGE, Config, Kind
from ecgjax.config._training_keys import Model, Train, is_user_code
from ecgjax.data._classes import Truth
from ecgjax.models._custom import adapt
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


_KINDS: dict[Kind, tuple[str, str]] = {  # each kind's title, and the command that uses its runs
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
    outputs: tuple[str, ...]  # classes or targets; empty until found, with classes_from_labels
    hidden: tuple[str, ...] = ()  # covariates that the network never gets, as they are targets

    @property
    def title(self) -> str:
        return _KINDS[self.kind][0]

    @property
    def needs_class(self) -> bool:
        """Whether a record is usable only if one of its labels is among the classes."""
        return self.kind == "records"

    @property
    def objective(self) -> Objective:
        return Objective(self.heads, tuple(c not in self.hidden for c in self.unit.covariates))

    def batch_spec(self, size: Any) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes and dtypes of a batch, plus those of the network's `outputs`."""
        first, example = self.heads[0], self.unit.shape
        (label, dtype), outputs = first.label_spec(example), first.output_shape(example)
        if self.heads[1:]:
            label = outputs = (len(self.outputs),)
        shapes = {"signal": example, "meta": (len(self.unit.covariates),), "outputs": outputs}
        spec = {key: jax.ShapeDtypeStruct((size, *x), np.float32) for key, x in shapes.items()}
        return spec | {"label": jax.ShapeDtypeStruct((size, *label), dtype)}

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        """The heads' encoded labels and weights, with one row for each case."""
        by_head = [head.labels(truth, settings) for head in self.heads]
        return {
            key: np.concatenate([labels[key] for labels in by_head], axis=-1) for key in by_head[0]
        }

    def starts_at_prior(self, settings: Train) -> bool:
        """Whether the bias starts at the class priors. A regression starts at its mean anyway."""
        return settings.start_at_prior and not isinstance(self.heads[0], Numeric)

    def initial_bias(self, truth: Truth, width: int) -> np.ndarray:
        """The bias for a last layer of `width` that predicts each class's training frequency."""
        bias = np.concatenate([head.initial_bias(truth) for head in self.heads])
        return (bias if width == len(bias) else np.diff(bias)).astype(np.float32)  # binary: 1 logit

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """Validation scores. The loss covers all heads' known labels; the rest, the first head."""
        results = [head.validate(x, truth, card) for head, x in self.objective.columns(predictions)]
        total, count = np.sum([(v.scores["loss"] * v.labels, v.labels) for v in results], axis=0)
        scores = results[0].scores | {"loss": total / max(count, 1)}
        named = {f"validation_{key}": float(x) for key, x in scores.items() if x is not None}
        return results[0]._replace(scores=named)

    def network(self, settings: Model, source: Any = None) -> Network:
        """Build the network. `source` is the class or instance of a custom model."""
        if "num_classes" in settings.options:
            raise EcgjaxError("model.num_classes comes from the card; remove it from the recipe")
        width = None if isinstance(self.heads[0], Signal) else len(self.outputs) or 2
        if is_user_code(settings.name):
            return adapt(settings.name, source, width, settings.options)
        model = create(settings.name, width or 2, **settings.options)
        needs_all_logits = hasattr(model, "logistic") and not isinstance(self.heads[0], Softmax)
        return model.clone(logistic=False) if needs_all_logits else model

    def check(self, config: Config, card: Card) -> None:
        """Raise unless the card and the model's name suit the task."""
        name, choices = config.model.name, names(**self.unit.MODELS)
        if not is_user_code(name) and name not in choices:
            raise EcgjaxError(
                f"model.name = {name} is not a model for {self.kind}; choose {some(choices)}"
            )
        if self.unit.IS_ANNOTATED not in (None, bool(card.annotations)):
            remedy = "a recipe with [beats]" if card.annotations else "a card with annotations"
            raise EcgjaxError(
                f"the card {config.data.card} does not label {self.kind}; use {remedy}"
            )
        in_context = bool(config.beats and config.beats.context)
        if not is_user_code(name) and in_context != (name == "beat_context"):
            raise EcgjaxError(
                "beats.context = true and model.name = beat_context go together; set both"
            )


def require_kind(name: str, kind: Kind, wanted: Kind | tuple[Kind, ...], taker: str) -> None:
    """Raise unless a run or recipe is of a kind that `taker`, a command or function, accepts."""
    if kind not in (kinds := (wanted,) if isinstance(wanted, str) else wanted):
        title, command = _KINDS[kind]
        raise EcgjaxError(
            f"{name}: is {title}, and {taker} takes {_KINDS[kinds[0]][0]}; "
            f"use it with `ecgjax {command}`"
        )


def task_of(config: Config, card: Card, scales: Scales = (), hidden: Iterable[str] = ()) -> Task:
    """Build a recipe's task. `scales` and `hidden` come from the training data or a manifest."""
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
        heads = [Numeric(1, power, *target) for target in enumerate(scales or [(0.0, 1.0)] * width)]
        hidden = {*hidden, *({AGE} & set(map(str.casefold, outputs)))}
    return Task(config.task, unit, tuple(heads), outputs, tuple(sorted(hidden)))
