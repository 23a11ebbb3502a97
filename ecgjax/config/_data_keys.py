"""The sections of a recipe that say what a network is shown."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from ecgjax._leads import STANDARD_LEADS, canonical_lead
from ecgjax.config._validation import Section

Lead = Annotated[str, AfterValidator(canonical_lead)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]


class Hints(Section):
    """Facts for files that do not state them."""

    fs: PositiveFloat | None = None
    units: str | None = None
    leads: tuple[Lead, ...] | None = None


class Data(Hints):
    """Where the labels come from, and what the files do not state.

    Attributes:
        card: a card's name or path.
        simulate: how many patients to simulate when there is no `--data`.
        reference: a label table; the same as `--reference`.
        label_columns: the table's columns of labels; the same as `--label-column`.
        fs: the same as `--fs`.
        units: the same as `--units`.
        leads: the same as `--leads`.
    """

    card: str
    simulate: NonNegativeInt = 0
    reference: Annotated[str, Field(min_length=1)] | None = None
    label_columns: tuple[Annotated[str, Field(min_length=1)], ...] = ()

    def hints(self) -> Hints:
        return Hints(fs=self.fs, units=self.units, leads=self.leads)


class Preprocess(Section):
    """From a record to a network's input. The run stores it, and prediction does the same.

    Leads are selected or derived, missing samples are bridged with straight lines, and the signal
    is resampled and filtered. It is then normalised as a whole, and cut into slices. Padding is
    zero.

    Attributes:
        leads: the leads that the model sees, in order.
        fs: the rate to resample to, in Hz.
        band_hz: the edges of a third-order Butterworth filter, run forwards and backwards. An edge
            of 0 leaves that side open.
        normalize: over all leads of a record, `minmax` scales to [-3, 3], `zscore` standardises,
            and `none` stays in mV. `center` only subtracts each lead's mean in the slice.
        slice_length: samples in a slice, S.
        slicing: for a record of L samples, `paper` takes one slice if L < 1.5 S, and else floor(2 L
            / S) at a hop of S / 2. `cover` spreads slices from the first sample to the last,
            overlapping by at least half. `first` takes the first S samples. `block` makes one
            (time, lead, slice) Block of n slices that overlap by floor((n S - L) / (n - 1)), and
            cuts a longer record.
        skip: samples ahead of the first slice.
        block_slices: the slices in a Block, n.
        erase: leads that are set to zero, in training and ever after.
        missing_leads: `refuse` a record that lacks a lead, or take that lead as `zero`.
            `substitute` takes II for MLII and the reverse, else the record's first spare lead, else
            one lead twice.
    """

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
    """Which patients train, validate and test.

    Attributes:
        seed: decides which patients go where. Runs that differ in the recipe's own `seed` share
            their split.
        test: the share of patients for testing; 0 keeps none.
        test_first: test on the first N usable records by name instead. With fewer than 2 N, there
            is a warning and `test` holds.
        validation: the share of patients for validation.
        folds: validate instead on one of this many folds of the patients outside the test part.
        fold: which of them, counted from 0.
        given: whether to use a table's or the card's split, such as PTB-XL's folds, where there is
            one.
    """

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
    """Each draw of a slice is varied afresh. Translation and noise follow Jin and Dong (2015).

    Attributes:
        shift: the number of start points to draw from. A slice never runs off its record, and a
            short record moves within its padding.
        noise: the level of each lead's noise. At 1 it is white noise of up to 0.1 mV, a sine of up
            to 0.1 mV at 0-0.2 Hz, and one of up to 0.15 mV at 45-90 Hz, unless that is above half
            the rate.
        lead_gain: each lead is scaled by a random factor between its inverse and it.
        lead_dropout: the chance that a lead is set to 0 mV. One lead always stays.
        lead_subsets: the chance that a record keeps only some of its leads. Limb leads are derived
            within them, just as for a file.
        lead_sets: the sets that those leads are drawn from. Without sets, or for an empty one, they
            are random, and every number of leads is as likely.
        handheld: the chance that a single kept lead looks as if a watch had taken it: up to 1.8
            times larger or smaller, upside down in 15 % of cases, and with tremor and a burst of
            motion.
        shorten: the chance that a slice is cut to between half and all of its length, and padded as
            a short record is.
        offset: each lead is shifted by up to this many mV.
        lead_mix: each lead gets a random sum of all leads, this many times as large, and the mean
            power stays. It comes last. Do not use it for diagnoses that rest on particular leads.
        on_device: whether `noise`, `offset`, `lead_gain`, `lead_dropout` and `lead_mix` run inside
            the step, which spares the host. It draws other numbers, and is not for Blocks.
    """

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
    on_device: bool = False
