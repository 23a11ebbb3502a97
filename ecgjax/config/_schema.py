"""The keys of a recipe. docs/recipes.md explains each."""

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
from ecgjax._leads import STANDARD_LEADS, canonical_lead
from ecgjax.config._validation import Section

Lead = Annotated[str, AfterValidator(canonical_lead)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Task = Literal["records", "beats", "denoising", "regression"]

AGE = "age"  # the one target that a record can have without a table


def is_own(name: str | None) -> bool:
    """Whether it names the user's code, as `mine.py:Net` does, and not something of ours."""
    return ":" in (name or "")


def _ours_or_own(*ours: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in ours and not is_own(name):
            raise ValueError(f"{suggest(name, ours)}, or give your own as FILE.py:NAME")
        return name

    return AfterValidator(check)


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


class Hints(Section):
    """Facts for files that do not state them."""

    fs: PositiveFloat | None = None
    units: str | None = None
    leads: tuple[Lead, ...] | None = None


class Data(Hints):
    card: str
    simulate: NonNegativeInt = 0
    reference: Annotated[str, Field(min_length=1)] | None = None

    def hints(self) -> Hints:
        return Hints(fs=self.fs, units=self.units, leads=self.leads)


class Preprocess(Section):
    leads: Annotated[tuple[Lead, ...], Field(min_length=1)] = STANDARD_LEADS
    fs: Annotated[float, Field(ge=10, le=10_000)] = 500.0
    band_hz: tuple[NonNegativeFloat, NonNegativeFloat] = (0.5, 49.0)
    normalize: Literal["minmax", "zscore", "center", "none"] = "minmax"
    slice_length: Annotated[int, Field(ge=2)] = 8192
    slicing: Literal["paper", "cover", "first", "block"] = "paper"
    skip: NonNegativeInt = 0
    block_slices: Annotated[int, Field(ge=2)] = 12
    erase: tuple[Lead, ...] = ()
    missing_leads: Literal["refuse", "zero", "substitute"] = "refuse"

    @model_validator(mode="after")
    def _erased_leads_exist(self) -> Self:
        if unknown := [lead for lead in self.erase if lead not in self.leads]:
            raise ValueError(f"erase names {unknown[0]}, which is not among preprocess.leads")
        if set(self.erase) == set(self.leads):
            raise ValueError("erase names every lead; leave at least one")
        return self

    @model_validator(mode="after")
    def _band_fits(self) -> Self:
        low, high = self.band_hz
        if max(low, high) >= self.fs / 2 or 0 < high <= low:
            raise ValueError(f"band_hz must rise and stay below half of fs, {self.fs / 2:g} Hz")
        return self


class Split(Section):
    seed: Seed = 0
    test: Fraction = 0.15
    test_first: NonNegativeInt = 0
    validation: Share = 0.15
    folds: NonNegativeInt = 0
    fold: NonNegativeInt = 0
    given: bool = True

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.folds == 1 or self.fold >= max(self.folds, 1):
            raise ValueError("folds must be 0 or at least 2, and fold must be below it")
        if not self.folds and self.test + self.validation >= 1:
            raise ValueError("test and validation must add up to less than 1")
        return self


class Augment(Section):
    shift: NonNegativeInt = 0
    noise: NonNegativeFloat = 0.0
    lead_gain: Annotated[float, Field(ge=1)] = 1.0
    lead_dropout: Fraction = 0.0
    lead_subsets: Annotated[float, Field(ge=0, le=1)] = 0.0
    lead_sets: tuple[tuple[Lead, ...], ...] = ()
    handheld: Annotated[float, Field(ge=0, le=1)] = 0.0
    shorten: Fraction = 0.0
    offset: NonNegativeFloat = 0.0
    lead_mix: NonNegativeFloat = 0.0


class Beats(Section):
    """With this section, the examples are annotated beats instead of whole records."""

    before: NonNegativeInt = 110
    drop_annotations: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)
    context: bool = False
    split_by: Literal["patient", "beat"] = "patient"
    most_per_class: NonNegativeInt = 0
    oversample: NonNegativeInt = 0
    simulate: NonNegativeInt = 0
    vary: bool = False

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.oversample and self.context:
            raise ValueError("oversample cannot make up a beat's context; use simulate instead")
        if (self.simulate or self.vary) and not self.context:
            raise ValueError("simulate and vary need context = true; set it, or drop them")
        if self.split_by == "patient" and self.most_per_class:
            raise ValueError("most_per_class needs split_by = 'beat'; set it, or drop it")
        if self.split_by == "beat" and self.simulate:
            raise ValueError("simulate would train on test beats; set split_by = 'patient'")
        return self


class Denoise(Section):
    """With this section, the model learns to take the noise of noise records off the others."""

    noise: Annotated[tuple[str, ...], Field(min_length=1, max_length=5)] = ("bw", "ma", "em")
    snr_db: tuple[float, float] = (-6.0, 12.0)
    clean: Fraction = 0.0
    loss: Literal["squared", "snr"] = "squared"
    vary: bool = False
    scored_windows: PositiveInt = 12

    @model_validator(mode="after")
    def _keys_are_sound(self) -> Self:
        if not -40 <= self.snr_db[0] <= self.snr_db[1] <= 100:
            raise ValueError("snr_db must rise, and lie between -40 and 100")
        if len(set(self.noise)) < len(self.noise):
            raise ValueError("noise names a record twice; name each once")
        return self


class Regression(Section):
    """With this section, the model predicts numbers: "age", or columns of the label table."""

    targets: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _targets_differ(self) -> Self:
        if len({name.casefold() for name in self.targets}) < len(self.targets):
            raise ValueError("targets names one twice; name each once")
        return self


class Model(Section):
    """A name, and options that the model itself checks."""

    model_config = ConfigDict(extra="allow")
    name: str = "dse_resnet"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Optimizer(Section):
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
    epochs: PositiveInt = 50
    steps: PositiveInt | None = None
    batch_size: PositiveInt = 32
    accumulate: PositiveInt = 1
    precision: Literal["float32", "bfloat16"] = "float32"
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
    workers: NonNegativeInt = 1
    profile: bool = False
    balance: bool = False
    class_weights: Literal["none", "inverse", "inverse_log"] | tuple[PositiveFloat, ...] = "none"

    @model_validator(mode="after")
    def _patience_has_a_figure(self) -> Self:
        if self.patience and self.monitor == "last":
            raise ValueError("patience needs a figure to watch; set train.monitor=loss or macro_f1")
        return self


class Sweep(Section):
    """Recipe keys are dotted here, however the TOML nested them."""

    factors: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(dotted)] = Field(
        default_factory=dict
    )
    rows: tuple[Annotated[dict[str, Any], BeforeValidator(dotted)], ...] = ()


class LeadStudy(Section):
    """The cases are the leads to erase; these are Li Jiahao's."""

    models: tuple[str, ...] = ()
    cases: Annotated[tuple[tuple[Lead, ...], ...], Field(min_length=1)] = (
        (),
        ("aVL",),
        ("I", "II", "III"),
        ("aVR", "aVL", "aVF"),
        ("II", "aVR", "aVL", "aVF"),
        ("V1", "V2", "V3", "V4", "V5", "V6"),
    )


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
_IDLE_KEYS = {
    "records": (),
    "regression": ("train.balance", "train.class_weights"),
    "beats": _OF_RECORDS,
    "beats in context": (*_OF_RECORDS, *_OF_LEADS, "augment.noise"),
    "denoising": (*_OF_RECORDS, *_OF_LEADS, "train.balance", "train.class_weights"),
}


class Config(Section):
    seed: Seed = 0
    data: Data
    preprocess: Preprocess = Preprocess()
    split: Split = Split()
    augment: Augment = Augment()
    beats: Beats | None = None
    denoise: Denoise | None = None
    regression: Regression | None = None
    model: Model = Model()
    optimizer: Optimizer = Optimizer()
    train: Train = Train()
    sweep: Sweep = Field(default=Sweep(), exclude=True)  # these two are no part of a run
    lead_study: LeadStudy = Field(default=LeadStudy(), exclude=True)

    @property
    def task(self) -> Task:
        if self.regression:
            return "regression"
        return "beats" if self.beats else "denoising" if self.denoise else "records"

    @property
    def targets(self) -> tuple[str, ...]:
        return self.regression.targets if self.regression else ()

    @model_validator(mode="after")
    def _keys_serve_the_task(self) -> Self:
        if sum(map(bool, (self.beats, self.denoise, self.regression))) > 1:
            raise ValueError("a recipe has one of [beats], [denoise] and [regression], not both")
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
