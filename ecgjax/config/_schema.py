"""The schema of a whole recipe, with the checks that span several sections."""

from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PositiveInt,
    model_validator,
)

from ecgjax.config._cohort_keys import Covariates, Target, Title
from ecgjax.config._data_keys import Augment, Data, Lead, Preprocess, Seed, Split
from ecgjax.config._task_keys import BEAT_S, Beats, Denoise, Pretrain, Regression, Segment
from ecgjax.config._training_keys import Model, Optimizer, Train, is_user_code
from ecgjax.config._validation import Section, dotted, optional

Kind = Literal[
    "records",
    "beats",
    "denoising",
    "regression",
    "segmentation",
    "cohort",
    "features",
    "pretraining",
]

CODE_KEYS = ("model.name", "optimizer.name", "train.loss", "augment.function")  # may name user code
AGE = "age"  # the only regression target that needs no label table


class Features(Section):
    """Classifies feature vectors that a script has computed, in place of ECGs.

    `--data` has an `.npz` file for each record, with an array of (example, feature) under each
    label's name. A `labels.csv` may give the records' patients and splits. Validation scores every
    example by itself. `[preprocess]` and `[augment]` do not apply.

    Attributes:
        count: the number of features.
    """

    count: PositiveInt


class Sweep(Section):
    """The hyperparameter sweep that `ecgjax sweep` runs. Nested TOML keys become dotted keys.

    Any key can vary, except those that decide what is scored: `data`, `split`, a regression's
    targets, how beats are cut, a segmenter's marks, and the leads, sampling rate and noise of a
    segmenter or a denoiser. With `extends` or `--set`, new factors are added to inherited factors.
    In every other case, the new design replaces the inherited one.

    Attributes:
        factors: the values to try for each key. The design is pairwise: for any two keys, every
            pair of their values occurs in some trial.
        rows: instead of `factors`, a list of tables. Each overrides the keys that it names.
    """

    factors: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(dotted)] = Field(
        default_factory=dict
    )
    rows: tuple[Annotated[dict[str, Any], BeforeValidator(dotted)], ...] = ()


class LeadStudy(Section):
    """The grid of models and erased leads that `ecgjax leads` trains.

    Attributes:
        models: the models' names; by default, the recipe's model. The recipe's model options apply
            to all models of the same family.
        cases: lists of leads to erase. The defaults are those of Li Jiahao (2023).
    """

    models: tuple[str, ...] = ()
    cases: Annotated[tuple[tuple[Lead, ...], ...], Field(min_length=1)] = (
        (),
        ("aVL",),
        ("I", "II", "III"),
        ("aVR", "aVL", "aVF"),
        ("II", "aVR", "aVL", "aVF"),
        ("V1", "V2", "V3", "V4", "V5", "V6"),
    )


class Claim(Section):
    name: str
    of: str
    against: str = ""
    paper: str = ""


class Ablation(Section):
    """The ablation study that `ecgjax ablate` runs.

    Attributes:
        seeds: each arm is trained once with each of these seeds.
        arms: the variants to compare, each a table of overrides. They may vary what a sweep may.
        claims: the comparisons, as a list of tables. Each has a `name`, the arm under test (`of`),
            the baseline arm (`against`) and the published result (`paper`). Without `against`, the
            majority vote of the arm's seeds is compared with its best seed in validation.
    """

    seeds: Annotated[tuple[Seed, ...], Field(min_length=2)] = (0, 1, 2)
    arms: dict[
        Annotated[str, Field(pattern=r"^\w+$")], Annotated[dict[str, Any], BeforeValidator(dotted)]
    ] = Field(default_factory=dict)
    claims: tuple[Claim, ...] = ()

    @model_validator(mode="after")
    def _arms_are_comparable(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds has a duplicate; list each only once")
        for claim in self.claims:
            if unknown := {claim.of, claim.against or claim.of} - self.arms.keys():
                raise ValueError(f"claim '{claim.name}' names {min(unknown)}, which is not an arm")
        return self


_RECORD_KEYS = (
    "preprocess.slicing",
    "preprocess.skip",
    "preprocess.erase",
    "augment.lead_subsets",
    "augment.handheld",
    "augment.shorten",
    "augment.mixup",
    "train.start_at_prior",
    "split.test_first",
    "split.test_folds",
    "covariates.columns",
)
_LEAD_KEYS = (
    "augment.shift",
    "augment.lead_gain",
    "augment.lead_dropout",
    "augment.lead_mix",
    "augment.offset",
)
# These decide which cases are scored, so they are the same in all trials of a study.
_FIXED_SECTIONS = (
    "data.",
    "split.",
    "sweep.",
    "lead_study.",
    "ablation.",
    "regression.",
    "targets.",
    "features.",
)
_FIXED_KEYS = {
    "beats": (
        *("preprocess.", "beats.before", "beats.drop_annotations", "beats.context"),
        *("beats.split_by", "beats.most_per_class", "beats.normal_boost"),
    ),
    "denoise": (
        *("preprocess.leads", "preprocess.fs", "preprocess.band_hz"),
        *("denoise.noise", "denoise.scored_windows"),
    ),
    "segment": (
        *("preprocess.leads", "preprocess.fs"),
        *("segment.marks", "segment.reach_s", "segment.per_lead", "segment.noise"),
    ),
}
_FINE_TUNING_KEYS = ("trunk_rate", "layer_decay", "probe_first", "init_only")
_OF_CLASSES = ("loss", "accuracy", "macro_f1", "micro_f1", "macro_auc")
_OF_NUMBERS = ("loss", "mae", "rmse", "r", "bias")
_SCORES = {  # in validation, by kind of task or of target
    **dict.fromkeys(("records", "beats", "features"), _OF_CLASSES),
    **dict.fromkeys(("regression", "number"), _OF_NUMBERS),
    "segmentation": ("loss", "accuracy", "macro_f1"),
    "denoising": ("loss", "snr_db"),
    "cohort": ("loss",),
    "pretraining": ("probe_auc", "rank"),
    "binary": ("loss", "auc"),
    "class": ("loss", "accuracy", "auc"),
    "event": ("loss", "c_index"),
}
_INAPPLICABLE_KEYS = {
    "records": (),
    "regression": ("train.balance", "train.class_weights"),
    "cohort": ("train.balance", "train.class_weights", "data.label_columns"),
    "features": (
        *(f"preprocess.{name}" for name in Preprocess.model_fields),
        *(f"augment.{name}" for name in Augment.model_fields),
        *(*_RECORD_KEYS, "train.balance"),
    ),
    "pretraining": (
        *("train.balance", "train.class_weights", "train.start_at_prior", "train.loss"),
        *("train.label_smoothing", "train.focal_gamma", "train.trunk_rate", "train.probe_first"),
        *("augment.mixup", "covariates.columns"),
    ),
    "beats": _RECORD_KEYS,
    "beats in context": (*_RECORD_KEYS, *_LEAD_KEYS, "augment.noise"),
    "denoising": (*_RECORD_KEYS, *_LEAD_KEYS, "train.balance", "train.class_weights"),
    "segmentation": (
        *_RECORD_KEYS,
        *_LEAD_KEYS,
        "augment.noise",
        "train.balance",
        "train.class_weights",
    ),
}


class Config(Section):
    """A recipe is a training config. Setting a key that does not apply to its task is an error.

    Attributes:
        seed: the seed for the initial weights, the batch order, augmentation and dropout.
    """

    seed: Seed = 0
    data: Data
    preprocess: Preprocess = Preprocess()
    split: Split = Split()
    augment: Augment = Augment()
    beats: Beats | None = None
    denoise: Denoise | None = None
    regression: Regression | None = None
    segment: Segment | None = None
    features: Features | None = optional(None)
    pretrain: Pretrain | None = optional(None)
    targets: dict[Title, Target] | None = optional(None)
    covariates: Covariates = optional(Covariates())
    model: Model = Model()
    optimizer: Optimizer = Optimizer()
    train: Train = Train()
    sweep: Sweep = Field(default=Sweep(), exclude=True)  # these three are not stored in a run
    lead_study: LeadStudy = Field(default=LeadStudy(), exclude=True)
    ablation: Ablation = Field(default=Ablation(), exclude=True)

    @property
    def task(self) -> Kind:
        if self.pretrain:
            return "pretraining"
        if self.targets is not None:
            return "cohort"
        if self.features:
            return "features"
        if self.regression or self.segment:
            return "regression" if self.regression else "segmentation"
        return "beats" if self.beats else "denoising" if self.denoise else "records"

    @property
    def target_names(self) -> tuple[str, ...]:
        return self.regression.targets if self.regression else tuple(self.targets or ())

    def is_fixed(self, key: str) -> bool:
        """Whether a sweep or an ablation of this recipe is forbidden to vary a dotted key."""
        each = (keys if getattr(self, name) else [f"{name}."] for name, keys in _FIXED_KEYS.items())
        return f"{key}.".startswith((*_FIXED_SECTIONS, *chain(*each)))

    def resuming(self, earlier: "Config") -> Self:
        """This recipe, with the resumed run's `beats.normal_boost` unless it sets that key."""
        if not (self.beats and earlier.beats) or self.beats.normal_boost is not None:
            return self
        return self.with_normal_boost(earlier.beats.normal_boost)

    def with_normal_boost(self, boost: float | None) -> Self:
        """This recipe with `beats.normal_boost` set. Without `beats.context`, it is unchanged."""
        if not (self.beats and self.beats.context):
            return self
        return self.model_copy(
            update={"beats": self.beats.model_copy(update={"normal_boost": boost})}
        )

    @model_validator(mode="after")
    def _keys_apply_to_the_task(self) -> Self:
        if self.targets is not None and (
            self.regression or self.beats or self.denoise or self.segment
        ):
            raise ValueError(
                "[targets] goes with none of [beats], [denoise], [regression] and [segment]; list "
                'numbers there, as in ef = "number"'
            )
        if sum(map(bool, (self.beats, self.denoise, self.regression, self.segment))) > 1:
            raise ValueError(
                "a recipe has one of [beats], [denoise], [regression] and [segment], not two"
            )
        for name in ("pretrain", "features"):
            if getattr(self, name) and self.model_copy(update={name: None}).task != "records":
                raise ValueError(f"[{name}] is a task of its own; remove the other task's section")
        if self.segment and self.preprocess.normalize != "none":
            raise ValueError("[segment] works in mV; set preprocess.normalize=none")
        if self.beats and self.beats.before >= self.preprocess.slice_length:
            raise ValueError("beats.before must be below preprocess.slice_length")
        if self.denoise and self.preprocess.normalize != "center":
            raise ValueError("a denoiser works in mV; set preprocess.normalize=center")
        has_numbers = self.regression or any(
            x.kind == "number" for x in (self.targets or {}).values()
        )
        if self.train.loss and not (has_numbers or is_user_code(self.train.loss)):
            raise ValueError(f"train.loss = {self.train.loss} is for a [regression]; remove it")
        kinds: set[str] = {x.kind for x in (self.targets or {}).values()}
        kinds = kinds or {self.task}
        lacks_classes = kinds <= {"regression", "denoising", "number", "event"}
        for key in ("label_smoothing", "focal_gamma"):
            if getattr(self.train, key) and (lacks_classes or is_user_code(self.train.loss)):
                raise ValueError(f"train.{key} is for the built-in loss on classes; remove it")
        kind = "beats in context" if self.beats and self.beats.context else self.task
        for key in _INAPPLICABLE_KEYS[kind]:
            section, name = key.split(".")
            given = getattr(self, section)
            if getattr(given, name) != type(given).model_fields[name].default:
                raise ValueError(f"{key} has no meaning for {kind}; remove it")
        return self

    @model_validator(mode="after")
    def _monitor_is_reported(self) -> Self:
        names = [*_SCORES[self.task], "last"]
        for name, target in (self.targets or {}).items():
            names += [prefix + x for prefix in (f"{name}_", "") for x in _SCORES[target.kind]]
        if self.train.monitor not in names:
            raise ValueError(
                f"train.monitor = {self.train.monitor} is no score of {self.task}; choose "
                + ", ".join(dict.fromkeys(names))
            )
        return self

    @model_validator(mode="after")
    def _pretraining_has_what_it_needs(self) -> Self:
        if not (settings := self.pretrain):
            return self
        if settings.objective == "jepa" and not self.train.ema_decay:
            raise ValueError(
                "jepa learns from the weights' average; set train.ema_decay, to 0.99 say"
            )
        if settings.beat and self.preprocess.slice_length <= BEAT_S * self.preprocess.fs + 1:
            raise ValueError(f"pretrain.beat needs slices of over {BEAT_S} s; set it to 0")
        if (
            settings.objective == "contrastive"
            and self.train.batch_size < 2 * self.train.accumulate
        ):
            raise ValueError("the contrastive loss compares records; raise train.batch_size")
        return self

    @model_validator(mode="after")
    def _no_target_is_an_input(self) -> Self:
        names = [name.casefold() for name in self.target_names]
        if len(set(names)) < len(names):
            raise ValueError("[targets] names a column twice; name each once")
        times = (title for target in (self.targets or {}).values() for title in target.time_columns)
        labels = {*names, *map(str.casefold, (*times, *self.data.label_columns))}
        if both := [title for title in self.covariates.columns if title.casefold() in labels]:
            raise ValueError(f"{both[0]} is both predicted and a covariate; drop it from one")
        return self

    @model_validator(mode="after")
    def _augmentation_is_supported(self) -> Self:
        if self.augment.lead_subsets and self.preprocess.missing_leads != "zero":
            raise ValueError("augment.lead_subsets needs preprocess.missing_leads=zero; set it")
        augment, leads = self.augment, self.preprocess.leads
        if (augment.lead_sets or augment.handheld) and not augment.lead_subsets:
            raise ValueError("augment.lead_sets and handheld need augment.lead_subsets; set it")
        if augment.on_device and (
            self.task not in ("records", "regression", "cohort")
            or self.preprocess.slicing == "block"
        ):
            raise ValueError("augment.on_device is for plain slices of whole records; remove it")
        if augment.on_device and augment.mixup:
            raise ValueError("augment.mixup blends on the host; remove it or augment.on_device")
        if unknown := [lead for group in augment.lead_sets for lead in group if lead not in leads]:
            raise ValueError(f"augment.lead_sets has {unknown[0]}, which preprocess.leads lacks")
        return self

    @model_validator(mode="after")
    def _training_suits_the_model(self) -> Self:
        train = self.train
        for key in () if train.init_from else _FINE_TUNING_KEYS:
            if getattr(train, key) != Train.model_fields[key].default:
                raise ValueError(f"train.{key} is for fine-tuning; set train.init_from too")
        if is_user_code(self.model.name) and (train.remat or train.precision != "float32"):
            raise ValueError(
                "train.remat and train.precision do not apply to a custom model; use nn.remat "
                "and its layers' dtype"
            )
        return self

    @model_validator(mode="after")
    def _plateau_has_a_metric(self) -> Self:
        if self.optimizer.schedule == "plateau" and self.train.monitor == "last":
            raise ValueError(
                "the plateau schedule needs a metric to watch; set train.monitor=loss or macro_f1"
            )
        return self
