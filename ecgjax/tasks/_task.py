"""A recipe's task, as used by training, evaluation, inference, export and planning."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._card import Card
from ecgjax.config._cohort_keys import Target
from ecgjax.config._schema import AGE, Config, Kind
from ecgjax.config._task_keys import BEAT_S, Pretrain
from ecgjax.config._training_keys import Model, Train, is_user_code
from ecgjax.data._classes import Truth
from ecgjax.data._cohort import Levels
from ecgjax.models._custom import adapt
from ecgjax.models._encoder import Encoder
from ecgjax.models._registry import create, names
from ecgjax.models._variables import Network
from ecgjax.tasks._covariates import Covariate, encode_covariates
from ecgjax.tasks._objective import Coefficients, Objective
from ecgjax.tasks._self_supervised import SelfSupervised
from ecgjax.tasks.heads._classes import Sigmoid, Softmax
from ecgjax.tasks.heads._features import Features
from ecgjax.tasks.heads._hazard import Hazard, interval_edges
from ecgjax.tasks.heads._head import Head, Validation
from ecgjax.tasks.heads._numeric import POWERS, Numeric
from ecgjax.tasks.heads._outcomes import Binary, Classes, Number, Outcome
from ecgjax.tasks.heads._per_sample import Samples, Signal
from ecgjax.tasks.units._beats import Beats
from ecgjax.tasks.units._records import Records
from ecgjax.tasks.units._unit import Unit
from ecgjax.tasks.units._unlabelled import Unlabelled
from ecgjax.tasks.units._vectors import Vectors
from ecgjax.tasks.units._windows import LabelledWindows, NoisyWindows

Scales = tuple[tuple[float, float], ...]  # each numeric target's mean and standard deviation


_KINDS: dict[Kind, tuple[str, str]] = {  # each kind's title, and the command that uses its runs
    "records": ("a record classifier", "predict"),
    "regression": ("a regression", "predict"),
    "cohort": ("an outcome model", "predict"),
    "beats": ("a beat classifier", "analyze --run"),
    "segmentation": ("a segmenter", "evaluate"),
    "denoising": ("a denoiser", "denoise --run"),
    "features": ("a classifier of features", "export"),
    "pretraining": ("a pretrained encoder", "embed`, or `ecgjax train finetune"),
}
WHOLE_RECORDS: tuple[Kind, ...] = ("records", "regression", "cohort")
EMBEDDED: tuple[Kind, ...] = (*WHOLE_RECORDS, "pretraining")
_META_FEATURES = 16  # for a model that would otherwise ignore its covariates


@dataclass(frozen=True)
class Task:
    kind: Kind
    unit: Unit
    heads: tuple[Head, ...]
    outputs: tuple[str, ...]  # classes or targets; empty until found, with classes_from_labels
    hidden: tuple[str, ...] = ()  # covariates that the network never gets, as they are targets
    baseline: Coefficients = ()  # see _baseline.py
    pretrain: Pretrain | None = None

    @property
    def title(self) -> str:
        return _KINDS[self.kind][0]

    @property
    def needs_class(self) -> bool:
        """Whether a record is usable only if one of its labels is among the classes."""
        return self.kind == "records"

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The heads of `[targets]`."""
        return tuple(head for head in self.heads if isinstance(head, Outcome))

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """The columns of `[covariates]` that the network gets."""
        return tuple(x for x in self.unit.encodings if x.name not in self.hidden)

    @property
    def inputs(self) -> set[str]:
        """The names of all covariates that the network gets, which may be age and sex."""
        return set(self.unit.covariates) - set(self.hidden)

    @property
    def width(self) -> int:
        """The number of the last layer's outputs, or 0 while the classes are not known."""
        return sum(head.width for head in self.heads)

    def by_output(self, predictions: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Each head, with its columns of the predictions."""
        ends = np.cumsum([head.predicted_width for head in self.heads])[:-1]
        return zip(self.heads, np.split(predictions, ends, axis=-1), strict=True)

    @property
    def objective(self) -> Objective:
        if self.pretrain:
            return SelfSupervised(self.heads, settings=self.pretrain, fs=self.unit.preprocess.fs)
        return Objective(
            self.heads,
            tuple(c not in self.hidden for c in self.unit.covariates),
            baseline=self.baseline,
        )

    def batch_spec(self, size: Any) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes and dtypes of a batch, plus those of the network's `outputs`."""
        first, example = self.heads[0], self.unit.shape
        (label, dtype), outputs = first.label_spec(example), first.output_shape(example)
        if self.heads[1:]:
            label = outputs = (self.width,)
        shapes = {"signal": example, "meta": (len(self.unit.covariates),), "outputs": outputs}
        spec = {key: jax.ShapeDtypeStruct((size, *x), np.float32) for key, x in shapes.items()}
        return spec | {"label": jax.ShapeDtypeStruct((size, *label), dtype)}

    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        """The heads' encoded labels and weights, and any covariates, with one row for each case."""
        by_head = [head.labels(truth, settings) for head in self.heads]
        labels = {key: np.concatenate([x[key] for x in by_head], axis=-1) for key in by_head[0]}
        if self.unit.encodings:
            labels["meta"] = encode_covariates(self.unit.encodings, truth.people)
        return labels

    def starts_at_prior(self, settings: Train) -> bool:
        """Whether the bias starts at the class priors. A regression or a baseline starts there."""
        is_centred = self.baseline or all(isinstance(head, Numeric) for head in self.heads)
        return settings.start_at_prior and not is_centred

    def initial_bias(self, truth: Truth, width: int) -> np.ndarray:
        """The bias for a last layer of `width` that predicts each class's training frequency."""
        bias = np.concatenate([head.initial_bias(truth) for head in self.heads])
        return (bias if width == len(bias) else np.diff(bias)).astype(np.float32)  # binary: 1 logit

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        """The loss over all heads' known labels, and each score of the first head that has it."""
        results = [head.validate(x, truth, card) for head, x in self.by_output(predictions)]
        scores = dict(ChainMap(*(x.scores for x in results)))
        if "loss" in scores:
            total, count = np.sum(
                [(v.scores["loss"] * v.labels, v.labels) for v in results], axis=0
            )
            scores["loss"] = total / (count or 1)
        named = {f"validation_{key}": float(x) for key, x in scores.items() if x is not None}
        return results[0]._replace(scores=named, risks=dict(ChainMap(*(x.risks for x in results))))

    def network(self, settings: Model, source: Any = None) -> Network:
        """Build the network. `source` is the class or instance of a custom model."""
        if "num_classes" in settings.options:
            raise EcgjaxError("model.num_classes comes from the card; remove it from the recipe")
        width = None if isinstance(self.heads[0], Signal) else self.width or 2
        if self.pretrain:
            return self._encoder(settings, self.pretrain)
        if is_user_code(settings.name):
            return adapt(settings.name, source, width, settings.options)
        model = create(settings.name, width or 2, **settings.options)
        if self.unit.encodings and not getattr(model, "meta_features", None):
            if not hasattr(model, "meta_features"):
                raise EcgjaxError(
                    f"model.name = {settings.name} takes no covariates; choose another"
                )
            model = model.clone(meta_features=_META_FEATURES)
        needs_all_logits = hasattr(model, "logistic") and type(self.heads[0]) is not Softmax
        return model.clone(logistic=False) if needs_all_logits else model

    def _encoder(self, model: Model, settings: Pretrain) -> Encoder:
        classifier = None if is_user_code(model.name) else create(model.name, 1, **model.options)
        beat_size = round(BEAT_S * self.unit.preprocess.fs) * len(self.unit.preprocess.leads)
        return Encoder(classifier, settings.objective == "jepa", beat_size * bool(settings.beat))

    def check(self, config: Config, card: Card) -> None:
        """Raise unless the card and the model's name suit the task."""
        if config.targets == {}:
            raise EcgjaxError(
                "[targets] is empty; name the table's outcomes there, or as in "
                "--set targets.lvsd=binary"
            )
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


class Fitted(NamedTuple):
    """What a task takes from its training records. A run's manifest stores it."""

    scales: Scales = ()
    hidden: Sequence[str] = ()
    levels: Levels = {}  # noqa: RUF012
    covariates: tuple[Covariate, ...] = ()
    baseline: Coefficients = ()


def task_of(config: Config, card: Card, fitted: Fitted = Fitted()) -> Task:  # noqa: B008
    """Build a recipe's task. Until it is `fitted`, shapes that depend on the data are guesses."""
    settings, outputs = config.preprocess, config.target_names or tuple(card.classes)
    scales, hidden = fitted.scales or [(0.0, 1.0)] * len(outputs), set(fitted.hidden)
    covariates = fitted.covariates or [Covariate(name=name) for name in config.covariates.columns]
    power = POWERS.get(config.train.loss or "", 2)
    width = len(outputs)
    unit: Unit = Records(settings, tuple(covariates))
    heads: Sequence[Head] = [Sigmoid(width) if card.multilabel else Softmax(width)]
    if config.beats:
        unit, heads = Beats(settings, config.beats), [Softmax(width, calibrates=False)]
    elif config.segment:
        unit, heads = LabelledWindows(settings, config.segment), [Samples(width)]
    elif config.denoise:
        unit, heads, outputs = NoisyWindows(settings, config.denoise), [Signal(1)], ()
    elif config.pretrain:
        return Task(config.task, Unlabelled(settings), (Features(1),), (), pretrain=config.pretrain)
    elif config.features:
        unit = Vectors(settings, config.features.count)
    elif config.regression:
        heads = [Numeric(1, power, *target) for target in enumerate(scales)]
        hidden |= {AGE} & set(map(str.casefold, outputs))
    elif config.targets:
        heads = outcomes = _outcome_heads(config.targets, scales, fitted.levels, power)
        outputs = tuple(name for head in outcomes for name in head.outputs)
    return Task(config.task, unit, tuple(heads), outputs, tuple(sorted(hidden)), fitted.baseline)


def _outcome_heads(
    targets: Mapping[str, Target], scales: Sequence[tuple[float, float]], levels: Levels, power: int
) -> list[Outcome]:
    heads: list[Outcome] = []
    for (name, target), scale in zip(targets.items(), scales, strict=True):
        column = sum(1 + isinstance(head, Hazard) for head in heads)
        if target.kind == "class":
            classes = tuple(levels.get(name, "01"))
            head: Outcome = Classes(len(classes), levels=classes)
        elif target.kind == "event":
            head = Hazard(len(interval_edges(target.horizons)), horizons=target.horizons)
        else:
            head = Binary(1) if target.kind == "binary" else Number(1, power, scale=scale)
        heads.append(replace(head, name=name, weight=target.weight, column=column))
    # The step averages over all logits, and the loss is to be a weighted mean over the targets.
    factor = sum(head.width for head in heads) / sum(head.weight for head in heads)
    return [replace(head, weight=head.weight * factor) for head in heads]
