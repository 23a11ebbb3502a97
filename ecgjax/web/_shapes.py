"""The API's request and response schemas, also used by the pages and the OpenAPI description."""

import re
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictBool, StrictInt

from ecgjax.config._validation import Section
from ecgjax.inference._withholding import CAUSES
from ecgjax.signal._findings import Kind as Fault

NOTICE = "Research software, not a medical device. Do not base a diagnosis or treatment on it."
# Control characters, halves of surrogate pairs, and marks that turn the direction of the text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]+")


def one_line(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text).strip()


Line = Annotated[str, Field(max_length=255), AfterValidator(one_line)]
Count = Annotated[StrictInt, Field(ge=0, lt=2**31)]
Sample = Annotated[int, Field(ge=0, lt=2**53)]
Signal = Annotated[list[float | None], Field(description="In mV; null where it is missing.")]
Status = Literal["waiting", "confirmed", "corrected"]


class Upload(Section):
    """An upload's form fields. All but age and sex are for files that do not state them."""

    fs: float | None = Field(default=None, gt=0, description="Samples per second.")
    units: Line | None = Field(default=None, description="V, mV, uV, or a count's size: 4.88uV.")
    leads: str | None = Field(
        default=None, max_length=4000, description="In the file's order: I,II,V1."
    )
    age: float | None = Field(default=None, ge=0, le=125, description="In place of the file's.")
    sex: Literal["male", "female"] | None = Field(
        default=None, description="In place of the file's."
    )


class Filter(Section):
    q: Line = Field(
        default="", description="Words that the name, prediction, review or patient must contain."
    )
    status: Status | None = None


class Paging(Section):
    page: int = Field(default=1, ge=1, le=10**8)
    per_page: int = Field(default=25, ge=1, le=200)


class Search(Filter, Paging):
    pass


class Start(Section):
    start_s: int | None = Field(
        default=None,
        ge=0,
        lt=2**31,
        description="By default, the start of the page with the most attribution.",
    )


class NewReview(Section):
    labels: list[Line] = Field(
        max_length=200,
        description="The correct labels: one, or for a multi-label model any number. "
        "They need not be the model's classes.",
    )
    reviewer: Line = ""
    note: Annotated[str, Field(max_length=2000), AfterValidator(one_line)] = ""
    patient: Line | None = Field(
        default=None, description="In place of the file's; empty for unknown."
    )


class NewStream(Section):
    fs: float = Field(ge=50, le=2000, description="Samples per second.")
    name: Line = ""
    lead: Annotated[Line, Field(min_length=1)] = "II"
    units: Line = Field(
        default="mV", description="Of the chunks: V, mV, uV, or a count's size: 4.88uV."
    )


class NewChunk(Section):
    number: Count = Field(description="From 0.")
    samples: list[Annotated[float, Field(strict=True, allow_inf_nan=True)] | None] = Field(
        description="In the stream's units; null where one is missing. At most 60 s."
    )
    lost_samples: Count = Field(
        default=0, description="How many samples before these will never come. At most 300 s."
    )
    last: StrictBool = Field(
        default=False, description="Ends the stream, and returns what is held back."
    )


class Span(Section):
    start: Sample = Field(default=0, description="The first sample.")
    end: Sample | None = Field(default=None, description="The first sample after it.")


class Member(BaseModel):
    run: str
    network: str


class Wording(BaseModel):
    text: str
    group: str


class Model(BaseModel):
    id: str = Field(description="A digest of the weights and of all that decides a prediction.")
    classes: list[str]
    multilabel: bool
    statements: dict[str, Wording] = Field(default={}, description="The classes in words.")
    combine: Literal["mean", "vote"]
    members: list[Member]
    warnings: list[str] = Field(description="Reasons not to trust it.")
    release: str = Field(description="Of the ecgjax that first served it.")

    @property
    def is_simulated(self) -> bool:
        return any("trained on simulated" in text for text in self.warnings)

    def text_of(self, name: str) -> str:
        return self.statements[name].text if name in self.statements else name


class Service(BaseModel):
    classifier: Model
    monitor: Model = Field(description="The beat classifier and the denoiser.")
    max_upload_bytes: int
    max_duration_s: float


class Verdict(BaseModel):
    """A prediction, as in `ecgjax predict --json`."""

    prediction: str = Field(description="The classes, joined by semicolons.")
    classes: list[str]
    probabilities: dict[str, float]
    calibrated_probabilities: dict[str, float] | None

    @property
    def shown(self) -> dict[str, float]:
        return self.calibrated_probabilities or self.probabilities


class Vote(Verdict):
    run: str


class Attribution(BaseModel):
    """Shares of the evidence for a class. Each set sums to 1, or to 0 if there is none."""

    target: str
    by_lead: dict[str, float]
    by_page: list[float] = Field(description="A page is 10 s.")


class Facts(BaseModel):
    fs: float
    duration_s: float
    leads: list[str]
    age: float | None
    sex: Literal["male", "female"] | None
    simulated: bool


class QualityFinding(BaseModel):
    kind: Fault
    leads: list[str]
    detail: str = Field(default="", exclude_if=lambda text: not text)


class Measurement(BaseModel):
    """The heart rate, intervals and axes, as in `ecgjax measure --json`."""

    heart_rate_bpm: float | None
    rr_ms: float | None
    pr_ms: float | None
    qrs_ms: float | None
    qt_ms: float | None
    qtc_bazett_ms: float | None
    qtc_fridericia_ms: float | None
    p_axis_deg: float | None
    qrs_axis_deg: float | None
    t_axis_deg: float | None
    reasons: dict[str, str] = Field(description="Why each null value could not be measured.")


class Review(BaseModel):
    labels: list[str]
    reviewer: str
    note: str
    reviewed_at: datetime


class Statement(Wording):
    model_config = ConfigDict(serialize_by_alias=True)
    name: str = Field(alias="class")
    probability: float


class Finding(Verdict):
    """A record's prediction and measurements, stored whole and never changed."""

    statements: list[Statement] = Field(
        default=[], description="The prediction in words: by group, the likeliest first."
    )
    leads: list[str] = Field(default=[], description="The leads that the prediction used.")
    withheld: list[str] = Field(
        default=[], description="Classes that its leads cannot show, or that its faults void."
    )
    voided_by: list[Fault] = Field(default=[], description="The faults that void classes.")
    members: list[Vote]
    warnings: list[str]
    attribution: Attribution
    record: Facts
    measurement: Measurement | None = Field(default=None, description="Null in older results.")
    quality: list[QualityFinding] = Field(default=[], description="What is wrong with the signal.")
    acceptable: bool | None = Field(
        default=None,
        description="Whether the recording is good enough to read. Null in older results.",
    )
    device_measurements: dict[str, float] = Field(default={}, description="As in the file.")
    device_statements: list[str] = Field(default=[], description="As in the file.")

    @property
    def is_unreadable(self) -> bool:
        return any(finding.kind == "unreadable" for finding in self.quality)

    @property
    def has_answer(self) -> bool:
        return bool(self.probabilities) and not self.is_unreadable

    @property
    def why_withheld(self) -> str:
        causes = (CAUSES[kind] for kind in self.voided_by)
        return " and ".join(causes) or "these leads cannot show them"


class Result(Finding):
    id: int
    file: str
    uploaded_at: datetime
    patient: str | None
    model: Model
    status: Status
    review: Review | None
    notice: str = NOTICE


class Page(BaseModel):
    total: int
    page: int
    pages: int


class ResultPage(Page):
    results: list[Result]


class Beat(BaseModel):
    sample: int
    time_s: float
    label: str
    probabilities: dict[str, float]


class Dropout(BaseModel):
    """Flat, missing or noisy signal. A dropout that grows is sent again, with the same start."""

    start: int
    end: int
    cause: Literal["flat", "missing", "noise"]


class Episode(BaseModel):
    """A rhythm episode, as in `ecgjax analyze`. One that grows is resent with the same start."""

    kind: str
    start_s: float
    end_s: float
    beats: int


class EpisodePage(Page):
    episodes: list[Episode]


class Gap(BaseModel):
    """Signal that never came. It counts as missing samples."""

    start: int
    end: int
    chunks: int = Field(description="How many numbers were skipped.")


class Stream(BaseModel):
    id: int
    name: str
    fs: float
    lead: str
    units: str
    started_at: datetime
    updated_at: datetime
    next_number: int
    awaited: int = Field(description="Chunks that are missing before one that was refused.")
    received: int = Field(description="Samples, with the lost ones.")
    lost: int
    finished: bool
    beats: dict[str, int] = Field(description="How many of each class.")
    model: Model
    notice: str = NOTICE


class StreamPage(Page):
    streams: list[Stream]


class Chunk(BaseModel):
    """The response to a chunk: newly available results, mostly about earlier chunks."""

    number: int
    repeated: bool
    gap: Gap | None
    denoised_start: int
    denoised: Signal
    beats: list[Beat]
    dropouts: list[Dropout]
    episodes: list[Episode]
    notice: str = NOTICE


class Window(BaseModel):
    start: int
    samples: Signal
    denoised: Signal
    beats: list[Beat]
    dropouts: list[Dropout]
    gaps: list[Gap]
    notice: str = NOTICE


class Health(BaseModel):
    status: Literal["ok"]


class Error(BaseModel):
    error: str = Field(description="The cause and the remedy.")
    fields: list[str] | None = Field(
        default=None, description="Of an upload: those to fill in or correct."
    )
    next_number: int | None = Field(
        default=None, description="Of a stream: the chunk that it waits for."
    )
