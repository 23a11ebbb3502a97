"""The sections of a recipe that describe an outcome study's table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from ecgjax.config._validation import Section, as_list

Title = Annotated[str, Field(min_length=1)]
TargetKind = Literal["binary", "class", "number", "event"]


class Target(Section):
    """One outcome. Each key of `[targets]` is a column of the label table.

    Its value is a kind, as in `lvsd = "binary"`, or a table of the keys below.

    Attributes:
        kind: `binary`, `class` (one of several values), `number`, or `event` (yes or no, with a
            follow-up time).
        weight: what each of its labels counts for in the loss, relative to the other targets'.
        positive: for `binary` and `event`, the value that means yes, if it is none of the usual
            ones. Every other value then means no.
        time: for an `event`, the column of the time to the event or to censoring. Or two columns
            of dates, from and to, which give the time in years.
        horizons: for an `event`, the times by which its risk is predicted, in the units of `time`.
    """

    kind: TargetKind
    weight: PositiveFloat = 1.0
    positive: Title | None = None
    time: Title | tuple[Title, Title] | None = None
    horizons: tuple[PositiveFloat, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_kind(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if self.kind == "event" and not (self.time and self.horizons):
            raise ValueError(
                'an event needs its follow-up, as in { kind = "event", time = "years", '
                "horizons = [1, 5] }"
            )
        if self.kind != "event" and (self.time or self.horizons):
            raise ValueError('time and horizons are for kind = "event"; remove them')
        if self.positive and self.kind in ("class", "number"):
            raise ValueError("positive is for a binary target or an event; remove it")
        if list(self.horizons) != sorted(set(self.horizons)):
            raise ValueError("horizons must rise")
        return self

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time or ()


class Covariates(Section):
    """Columns of the label table that the model gets beside the ECG, in place of age and sex.

    They work for `[targets]`, a regression and a record classifier. If `model.meta_features` is 0,
    it becomes 16.

    Attributes:
        columns: their titles. `age` and `sex` may also come from the records' own files.
        categories: those of them whose numbers are codes, such as a site's. A column of words is a
            category in any case.
    """

    columns: Annotated[tuple[Title, ...], BeforeValidator(as_list)] = ()
    categories: Annotated[tuple[Title, ...], BeforeValidator(as_list)] = ()

    @model_validator(mode="after")
    def _columns_are_listed_once(self) -> Self:
        if len({title.casefold() for title in self.columns}) < len(self.columns):
            raise ValueError("columns names one twice; name each once")
        if unlisted := [title for title in self.categories if title not in self.columns]:
            raise ValueError(f"categories names {unlisted[0]}; add it to columns as well")
        return self
