"""A whole recipe, and what its sections must agree on."""

from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from ecgjax.config._data_keys import Augment, Data, Lead, Preprocess, Seed, Split
from ecgjax.config._task_keys import Beats, Denoise, Regression, Segment
from ecgjax.config._training_keys import Model, Optimizer, Train, is_own
from ecgjax.config._validation import Section

Kind = Literal["records", "beats", "denoising", "regression", "segmentation"]

AGE = "age"  # the one target that a record can have without a table


def dotted(table: Any) -> Any:
    """Nested tables as one. Anything else is left for the schema to refuse.

    >>> dotted({"seed": 1, "train": {"steps": 2}})
    {'seed': 1, 'train.steps': 2}
    """
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = isinstance(value, dict)
        flat |= {f"{name}.{k}": v for k, v in dotted(value).items()} if inner else {name: value}
    return flat


class Sweep(Section):
    """The design that `ecgjax sweep` runs. Recipe keys are dotted here, however the TOML nested
    them.

    Any key can vary but those that decide what is scored: `data`, `split`, a regression's targets,
    how beats are cut, a segmenter's marks, and the leads, rate and noise of a segmenter or a
    denoiser. Through `extends` or `--set`, factors join inherited factors; otherwise the new design
    replaces the inherited one.

    Attributes:
        factors: each key's levels. In the design, every two factors meet in every pair of their
            levels.
        rows: in place of factors, a list of tables, each of which changes the keys that it names.
    """

    factors: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(dotted)] = Field(
        default_factory=dict
    )
    rows: tuple[Annotated[dict[str, Any], BeforeValidator(dotted)], ...] = ()


class LeadStudy(Section):
    """The grid that `ecgjax leads` trains.

    Attributes:
        models: their names. Without any, the recipe's. The recipe's model options hold for all
            models of its family.
        cases: lists of leads to erase. The default ones are Li Jiahao's.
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
    """The comparisons that `ecgjax ablate` makes.

    Attributes:
        seeds: each arm is trained once with each.
        arms: for each name, a table of the keys that it changes. A sweep may vary the same.
        claims: a list of tables, each with a `name`, the arm that it is `of`, the arm that this is
            compared `against`, and what a `paper` found. Without `against`, the vote of the arm's
            seeds is compared with the one that did best in validation.
    """

    seeds: Annotated[tuple[Seed, ...], Field(min_length=2)] = (0, 1, 2)
    arms: dict[
        Annotated[str, Field(pattern=r"^\w+$")], Annotated[dict[str, Any], BeforeValidator(dotted)]
    ] = Field(default_factory=dict)
    claims: tuple[Claim, ...] = ()

    @model_validator(mode="after")
    def _arms_are_comparable(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds has one twice; list each only once")
        for claim in self.claims:
            if unknown := {claim.of, claim.against or claim.of} - self.arms.keys():
                raise ValueError(f"the claim '{claim.name}' names {min(unknown)}, which is no arm")
        return self


_OF_RECORDS = (
    "preprocess.slicing",
    "preprocess.skip",
    "preprocess.erase",
    "augment.lead_subsets",
    "augment.handheld",
    "augment.shorten",
    "train.start_at_prior",
    "split.test_first",
)
_OF_LEADS = (
    "augment.shift",
    "augment.lead_gain",
    "augment.lead_dropout",
    "augment.lead_mix",
    "augment.offset",
)
# What decides the cases that are scored, and so is the same in all trials of a study.
_OF_STUDIES = ("data.", "split.", "sweep.", "lead_study.", "ablation.", "regression.")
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
_IDLE_KEYS = {
    "records": (),
    "regression": ("train.balance", "train.class_weights"),
    "beats": _OF_RECORDS,
    "beats in context": (*_OF_RECORDS, *_OF_LEADS, "augment.noise"),
    "denoising": (*_OF_RECORDS, *_OF_LEADS, "train.balance", "train.class_weights"),
    "segmentation": (
        *_OF_RECORDS,
        *_OF_LEADS,
        "augment.noise",
        "train.balance",
        "train.class_weights",
    ),
}


class Config(Section):
    """A recipe. A key that means nothing for its task is an error.

    Attributes:
        seed: of the initial weights, the order of batches, augmentation and dropout.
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
    model: Model = Model()
    optimizer: Optimizer = Optimizer()
    train: Train = Train()
    sweep: Sweep = Field(default=Sweep(), exclude=True)  # these three are no part of a run
    lead_study: LeadStudy = Field(default=LeadStudy(), exclude=True)
    ablation: Ablation = Field(default=Ablation(), exclude=True)

    @property
    def task(self) -> Kind:
        if self.regression or self.segment:
            return "regression" if self.regression else "segmentation"
        return "beats" if self.beats else "denoising" if self.denoise else "records"

    @property
    def targets(self) -> tuple[str, ...]:
        return self.regression.targets if self.regression else ()

    def is_fixed(self, key: str) -> bool:
        """Whether a sweep or an ablation of this recipe must leave a dotted key alone."""
        each = (keys if getattr(self, name) else [f"{name}."] for name, keys in _FIXED_KEYS.items())
        return f"{key}.".startswith((*_OF_STUDIES, *chain(*each)))

    def resuming(self, earlier: "Config") -> Self:
        """With the `beats.normal_boost` of the run that it resumes, unless it sets one."""
        if not (self.beats and earlier.beats) or self.beats.normal_boost is not None:
            return self
        return self.with_normal_boost(earlier.beats.normal_boost)

    def with_normal_boost(self, most: float | None) -> Self:
        """Only beats in context have one."""
        if not (self.beats and self.beats.context):
            return self
        return self.model_copy(
            update={"beats": self.beats.model_copy(update={"normal_boost": most})}
        )

    @model_validator(mode="after")
    def _keys_serve_the_task(self) -> Self:
        if sum(map(bool, (self.beats, self.denoise, self.regression, self.segment))) > 1:
            raise ValueError(
                "a recipe has one of [beats], [denoise], [regression] and [segment], not two"
            )
        if self.segment and self.preprocess.normalize != "none":
            raise ValueError("[segment] works in mV; set preprocess.normalize=none")
        if self.segment and self.train.monitor not in ("loss", "last", "macro_f1"):
            raise ValueError("[segment] is chosen by train.monitor=loss, macro_f1 or last; set one")
        if self.beats and self.beats.before >= self.preprocess.slice_length:
            raise ValueError("beats.before must be below preprocess.slice_length")
        if self.denoise and self.preprocess.normalize != "center":
            raise ValueError("a denoiser works in mV; set preprocess.normalize=center")
        if (self.denoise or self.regression) and self.train.monitor not in ("loss", "last"):
            raise ValueError(f"{self.task} has no classes to score; set train.monitor=loss or last")
        if self.train.loss and not (self.regression or is_own(self.train.loss)):
            raise ValueError(f"train.loss = {self.train.loss} is for a [regression]; remove it")
        kind = "beats in context" if self.beats and self.beats.context else self.task
        for key in _IDLE_KEYS[kind]:
            section, name = key.split(".")
            given = getattr(self, section)
            if getattr(given, name) != type(given).model_fields[name].default:
                raise ValueError(f"{key} has no meaning for {kind}; remove it")
        return self

    @model_validator(mode="after")
    def _subsets_are_served(self) -> Self:
        if self.augment.lead_subsets and self.preprocess.missing_leads != "zero":
            raise ValueError("augment.lead_subsets needs preprocess.missing_leads=zero; set it")
        augment, leads = self.augment, self.preprocess.leads
        if (augment.lead_sets or augment.handheld) and not augment.lead_subsets:
            raise ValueError("augment.lead_sets and handheld need augment.lead_subsets; set it")
        if augment.on_device and (
            self.task not in ("records", "regression") or self.preprocess.slicing == "block"
        ):
            raise ValueError("augment.on_device is for plain slices of whole records; remove it")
        if unknown := [lead for own in augment.lead_sets for lead in own if lead not in leads]:
            raise ValueError(f"augment.lead_sets has {unknown[0]}, unlike preprocess.leads")
        return self

    @model_validator(mode="after")
    def _training_suits_the_model(self) -> Self:
        train = self.train
        if train.trunk_rate < 1 and not train.init_from:
            raise ValueError("train.trunk_rate is for a trained trunk; set train.init_from too")
        if is_own(self.model.name) and (train.remat or train.precision != "float32"):
            raise ValueError(
                "train.remat and train.precision cannot reach into your own model; use nn.remat "
                "and its layers' dtype"
            )
        return self

    @model_validator(mode="after")
    def _plateau_has_a_figure(self) -> Self:
        if self.optimizer.schedule == "plateau" and self.train.monitor == "last":
            raise ValueError(
                "the plateau schedule needs a figure to watch; set train.monitor=loss or macro_f1"
            )
        return self
