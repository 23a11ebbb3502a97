"""The schemas of the API's requests, which the pages' forms use too."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt

from ecgjax.config._validation import Section

# Control characters, halves of surrogate pairs, and marks that turn the direction of the text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]+")


def one_line(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text).strip()


Line = Annotated[str, Field(max_length=255), AfterValidator(one_line)]
Count = Annotated[StrictInt, Field(ge=0, lt=2**31)]
Sample = Annotated[int, Field(ge=0, lt=2**53)]
Status = Literal["waiting", "confirmed", "corrected", "unreadable"]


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
        default="", description="Words of the name, patient, reviewer or note, or of a finding."
    )
    finding: Line = Field(default="", description="A whole finding, by its code or in words.")
    found_by: Literal["model", "review"] | None = Field(
        default=None, description="Whose `finding` it must be. By default either's."
    )
    status: Status | None = None


class Paging(Section):
    page: int = Field(default=1, ge=1, le=10**8)
    per_page: int = Field(default=25, ge=1, le=200)


class Search(Filter, Paging):
    pass


class EpisodeSearch(Paging):
    kind: Line = Field(default="", description="Only episodes of this kind.")


class Start(Section):
    start_s: int | None = Field(
        default=None,
        ge=0,
        lt=2**31,
        description="By default, the start of the page with the most attribution.",
    )


class Revision(Section):
    revision: int | None = Field(
        default=None, ge=0, description="The result's, as you saw it. If it has moved on: 409."
    )


class NewReview(Revision):
    labels: list[Line] = Field(
        max_length=200,
        description="The correct labels: one, or for a multi-label model any number. "
        "They need not be the model's classes. An empty list means no finding.",
    )
    unreadable: StrictBool = Field(default=False, description="With an empty list of labels.")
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
