"""The schemas of the API's responses, which the pages show too."""

from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ecgjax.inference._withholding import CAUSES
from ecgjax.signal._findings import Kind as Fault
from ecgjax.web._requests import Status

NOTICE = "Research software, not a medical device. Do not base a diagnosis or treatment on it."

Signal = Annotated[list[float | None], Field(description="In mV; null where it is missing.")]


class Member(BaseModel):
    run: str
    network: str


class Wording(BaseModel):
    text: str
    group: str


class Group(BaseModel):
    title: str
    classes: list[str]


class Model(BaseModel):
    id: str = Field(description="A digest of the weights and of all that decides a prediction.")
    classes: list[str]
    multilabel: bool
    statements: dict[str, Wording] = Field(default={}, description="The classes in words.")
    groups: list[Group] = Field(default=[], description="The classes under their headings.")
    superclasses: dict[str, list[str]] = Field(
        default={}, description="The classes that imply each."
    )
    combine: Literal["mean", "vote"]
    members: list[Member]
    warnings: list[str] = Field(description="Reasons not to trust it.")
    release: str = Field(description="Of the ecgjax that first served it.")

    @property
    def is_simulated(self) -> bool:
        return any("trained on simulated" in text for text in self.warnings)

    def text_of(self, name: str) -> str:
        return self.statements[name].text if name in self.statements else name

    def implied_by(self, labels: Collection[str]) -> list[str]:
        return [x for x in self.classes if not set(self.superclasses.get(x, ())).isdisjoint(labels)]

    def specific(self, labels: Collection[str]) -> list[str]:
        """The labels without the superclasses that they imply."""
        implied = self.implied_by(labels)
        return [label for label in labels if label not in implied]

    def in_order(self, by_class: dict[str, Any]) -> dict[str, Any]:
        """In the classes' order, which MySQL's JSON does not keep."""
        return {name: by_class[name] for name in self.classes if name in by_class} | by_class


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
    labels: list[str] = Field(description="With their superclasses. Empty means no finding.")
    unreadable: bool = False
    reviewer: str
    note: str
    patient: str | None = None
    reviewed_at: datetime
    withdrawn_at: datetime | None = None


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
    earlier_reviews: list[Review] = Field(description="Replaced or withdrawn, oldest first.")
    revision: int = Field(description="Counts the changes of its review.")
    notice: str = NOTICE

    @model_validator(mode="after")
    def _sorted(self) -> Self:
        verdicts: list[Verdict] = [self, *self.members]
        for verdict in verdicts:
            verdict.probabilities = self.model.in_order(verdict.probabilities)
            if calibrated := verdict.calibrated_probabilities:
                verdict.calibrated_probabilities = self.model.in_order(calibrated)
        return self


class Page(BaseModel):
    total: int
    page: int
    pages: int


class ResultPage(Page):
    results: list[Result]


class Analysis(BaseModel):
    """A Holter analysis, which runs in the background."""

    id: int
    file: str
    uploaded_at: datetime
    patient: str | None
    record: Facts
    status: Literal["queued", "running", "done", "failed"]
    progress: float = Field(description="From 0 to 1.")
    error: str | None = Field(description="Why it failed.")
    warnings: list[str]
    summary: dict[str, Any] | None = Field(description="As `ecgjax analyze`'s summary.json.")
    model: Model
    notice: str = NOTICE


class AnalysisPage(Page):
    analyses: list[Analysis]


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


class ListedEpisode(Episode):
    ongoing: bool = Field(description="Whether it reaches the end of what has been analysed.")


class Total(BaseModel):
    kind: str
    count: int
    total_s: float


class Coverage(BaseModel):
    """How much of a stream could be analysed. An episode can be found only in that."""

    examined_s: float = Field(description="Without the newest seconds, which await their context.")
    analysed_s: float = Field(description="Of those, the ones outside dropouts.")
    causes: list[Total] = Field(description="Of the dropouts.")
    latest: list[Dropout] = Field(description="The newest dropouts.")


class EpisodePage(Page):
    episodes: list[ListedEpisode]
    kinds: list[Total] = Field(description="Of the whole stream, the gravest first.")
    coverage: Coverage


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
    warnings: list[str] = Field(description="About its signal, as when its units seem wrong.")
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
    review: Review | None = Field(default=None, description="Of a conflict: the stored review.")
    revision: int | None = Field(
        default=None, description="Of a conflict: send this to replace it."
    )
