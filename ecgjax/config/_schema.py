"""The keys of a recipe. docs/recipes.md explains each."""

import typing
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from ecgjax._errors import EcgjaxError, suggest
from ecgjax._leads import STANDARD_LEADS, canonical_lead

Lead = Annotated[str, AfterValidator(canonical_lead)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]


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


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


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
    missing_leads: Literal["refuse", "zero"] = "refuse"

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
    offset: NonNegativeFloat = 0.0


class Model(Section):
    """A name, and options that the model itself checks."""

    model_config = ConfigDict(extra="allow")
    name: str = "dse_resnet"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Optimizer(Section):
    name: Literal["sgd", "adamw"] = "adamw"
    learning_rate: PositiveFloat = 1e-3
    momentum: Fraction = 0.9
    weight_decay: NonNegativeFloat = 0.0
    clip_norm: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "step", "plateau", "exponential"] = "constant"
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

    factors: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(dotted)] = {}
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


class Config(Section):
    seed: Seed = 0
    data: Data
    preprocess: Preprocess = Preprocess()
    split: Split = Split()
    augment: Augment = Augment()
    model: Model = Model()
    optimizer: Optimizer = Optimizer()
    train: Train = Train()
    sweep: Sweep = Field(default=Sweep(), exclude=True)  # these two are no part of a run
    lead_study: LeadStudy = Field(default=LeadStudy(), exclude=True)

    @model_validator(mode="after")
    def _subsets_are_served(self) -> Self:
        if self.augment.lead_subsets and self.preprocess.missing_leads != "zero":
            raise ValueError("augment.lead_subsets needs preprocess.missing_leads=zero; set it")
        return self

    @model_validator(mode="after")
    def _plateau_has_a_figure(self) -> Self:
        if self.optimizer.schedule == "plateau" and self.train.monitor == "last":
            raise ValueError(
                "the plateau schedule needs a figure to watch; set train.monitor=loss or macro_f1"
            )
        return self


S = TypeVar("S", bound=Section)


def validate(schema: type[S], values: Any, origin: object) -> S:
    """Check `values`, and word the first fault as one line that starts with `origin`."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the better message.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    # A union's choices are named in the location too, as "literal[...]".
    key = ".".join(part for part in fault["loc"] if isinstance(part, str) and "[" not in part)
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        cause = f"unknown key '{key}'; {_nearest_key(schema, key)}"
    elif fault["type"] == "missing" and isinstance(fault["input"], dict):
        cause = f"'{key}' is missing; set it"
    elif key:
        value = "" if isinstance(fault["input"], dict) else f" = {fault['input']!r}"
        cause = f"{key}{value}: {cause}"
    raise EcgjaxError(f"{origin}: {cause}")


def _nearest_key(schema: type[Section], key: str) -> str:
    known = []
    for name, field in schema.model_fields.items():
        known.append(name)
        kind = field.annotation
        if not typing.get_origin(kind) and isinstance(kind, type) and issubclass(kind, Section):
            known += [f"{name}.{inner}" for inner in kind.model_fields]
    misplaced = [other for other in known if other.split(".")[-1] == key.split(".")[-1]]
    return f"did you mean '{misplaced[0]}'?" if misplaced else suggest(key, known)
