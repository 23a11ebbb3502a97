"""The recipe sections for the data: its source, preprocessing, split and augmentation."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from ecgjax._leads import STANDARD_LEADS, canonical_lead
from ecgjax.config._validation import Section, as_list, optional

Lead = Annotated[str, AfterValidator(canonical_lead)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]


class Hints(Section):
    """The sampling rate, units and lead names, for files that do not state them."""

    fs: PositiveFloat | None = None
    units: str | None = None
    leads: tuple[Lead, ...] | None = None


class Data(Hints):
    """The source of the labels, and metadata for files that lack it.

    Attributes:
        card: the name or path of a card (a dataset definition).
        simulate: how many patients to simulate when there is no `--data`.
        reference: a table of labels; the same as `--reference`.
        label_columns: the columns of that table that hold labels; the same as `--label-column`.
        fs: the sampling rate in Hz, for files that do not state it; the same as `--fs`.
        units: the signal's units, for files that do not state them; the same as `--units`.
        leads: the lead names, for files that do not state them; the same as `--leads`.
    """

    card: str
    simulate: NonNegativeInt = 0
    reference: Annotated[str, Field(min_length=1)] | None = None
    label_columns: tuple[Annotated[str, Field(min_length=1)], ...] = ()

    def hints(self) -> Hints:
        return Hints(fs=self.fs, units=self.units, leads=self.leads)


class Preprocess(Section):
    """How a record becomes a network's input. The run stores these keys, and prediction uses them.

    Leads are selected or derived, missing samples are interpolated linearly, and the signal is
    resampled and filtered. The whole record is then normalised, cut into slices and zero-padded.

    Attributes:
        leads: the leads that the model sees, in order.
        fs: the sampling rate to resample to, in Hz.
        band_hz: the cutoffs of a third-order Butterworth band-pass filter, run forwards and
            backwards (zero phase). A cutoff of 0 turns that side off.
        normalize: `minmax` scales a record to [-3, 3] and `zscore` standardises it, both over all
            leads together. `none` keeps mV. `center` only subtracts each lead's mean in the slice.
        slice_length: the number of samples in a slice (an input window), S.
        slicing: how a record of L samples is cut. `paper` takes one slice if L < 1.5 S, and
            otherwise floor(2 L / S) slices at a hop of S / 2. `cover` spreads slices over the whole
            record, overlapping by at least half. `first` takes the first S samples. `block` stacks
            n slices into one (time, lead, slice) Block. Its slices overlap by floor((n S - L) / (n
            - 1)), and a longer record is truncated.
        skip: the number of samples to skip before the first slice.
        block_slices: the number of slices in a Block, n.
        erase: leads that are set to zero, in training and in every later use of the run.
        missing_leads: what to do if a record lacks a lead. `refuse` rejects the record, and `zero`
            fills the lead with zeros. `substitute` uses II for MLII and vice versa, failing that
            the record's first unused lead, and failing that one lead twice.
        repair: whether a model of whole records sees them repaired: without padding, lost samples,
            a settling start or mains hum, and with a printout's columns completed. Turning it off
            also skips the checks of each training record.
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
    repair: bool = optional(True)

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


def _date_as_text(value: Any) -> Any:
    """TOML reads an unquoted date as a date."""
    return value.isoformat() if isinstance(value, date) else value


class Split(Section):
    """How patients are divided into training, validation and test splits.

    Attributes:
        seed: the seed of the split. The recipe's top-level `seed` does not affect the split.
        test: the fraction of patients for testing; 0 means no test split.
        test_first: if set to N, test on the first N usable records by name. With fewer than 2 N
            records, there is a warning and `test` applies instead.
        validation: the fraction of patients for validation.
        folds: the number of cross-validation folds of the non-test patients. It replaces
            `validation`.
        fold: the fold to validate on, counted from 0.
        given: whether to use the split in the label table or the card if there is one, such as
            PTB-XL's folds.
        column: a column of the label table that decides the test split, in place of all the above.
            A test patient's other records, and records with a blank there, are in no split.
        test_values: the values of `column` to test on, such as a site.
        test_from: in their place, the date or number from which records are tested on.
        test_folds: test instead on one of this many folds of the patients. `crossvalidate` sets it.
        test_fold: which of those folds, counted from 0.
    """

    seed: Seed = 0
    test: Fraction = 0.15
    test_first: NonNegativeInt = 0
    validation: Share = 0.15
    folds: NonNegativeInt = 0
    fold: NonNegativeInt = 0
    given: bool = True
    column: Annotated[str, Field(min_length=1)] | None = optional(None)
    test_values: Annotated[tuple[str, ...], BeforeValidator(as_list)] = optional(())
    test_from: Annotated[str | None, BeforeValidator(_date_as_text)] = optional(None)
    test_folds: NonNegativeInt = optional(0)
    test_fold: NonNegativeInt = optional(0)

    @model_validator(mode="after")
    def _column_has_one_rule(self) -> Self:
        if bool(self.test_values) + (self.test_from is not None) != bool(self.column):
            raise ValueError(
                "column goes with either test_values or test_from; set it and one of them"
            )
        if self.test_folds == 1 or self.test_fold >= max(self.test_folds, 1):
            raise ValueError("test_folds must be 0 or at least 2, and test_fold must be below it")
        return self

    @model_validator(mode="after")
    def _splits_fit(self) -> Self:
        if self.folds == 1 or self.fold >= max(self.folds, 1):
            raise ValueError("folds must be 0 or at least 2, and fold must be below it")
        if not self.folds and self.test + self.validation >= 1:
            raise ValueError("test and validation must add up to less than 1")
        return self


class Augment(Section):
    """Augmentation, redrawn each time a slice is used. Shift and noise follow Jin and Dong (2015).

    Attributes:
        shift: random translation, as the number of start samples to draw from. A slice never runs
            off its record, and a short record moves within its padding.
        noise: the level of the noise added to each lead. At 1 it is white noise of up to 0.1 mV, a
            sine of up to 0.1 mV at 0-0.2 Hz, and a sine of up to 0.15 mV at 45-90 Hz. The last is
            left out if it is above the Nyquist frequency.
        lead_gain: each lead is scaled by a random factor between 1 / `lead_gain` and `lead_gain`.
        lead_dropout: the probability that a lead is set to 0 mV. One lead always stays.
        lead_subsets: the probability that a record keeps only a subset of its leads. Limb leads are
            derived from that subset, as they are for a file.
        lead_sets: the subsets that `lead_subsets` draws from. With no sets, or for an empty set,
            the leads are random, and every number of leads is equally likely.
        handheld: the probability that a one-lead subset imitates a smartwatch recording. It is
            scaled up or down by up to 1.8, inverted in 15 % of cases, and given tremor and a burst
            of motion artefact.
        printout: the probability that such a subset is a printout instead: 3 x 4, with or without
            a rhythm strip, or 6 x 2. Its columns are completed as they are for a file.
        shorten: the probability that a slice is cropped to between half and all of its length, and
            padded like a short record.
        offset: each lead gets a random DC offset of up to this many mV.
        lead_mix: adds a random mixture of all leads to each lead, at this relative size and keeping
            the mean power. It runs last. Do not use it for diagnoses that need particular leads.
        mixup: the alpha of mixup (Zhang et al., 2018). Each slice is blended with its neighbour in
            the batch, by a share from Beta(alpha, alpha), and so are their losses. 0.2 is usual.
        function: a custom augmentation as `FILE.py:NAME`, which runs last, inside the step. It maps
            one example (time, lead) and a JAX key to an example of the same shape.
        on_device: whether to augment inside the step on a CPU too, as on accelerators. Where an
            option needs the host for each example, it moves `noise`, `offset`, `lead_gain`,
            `lead_dropout` and `lead_mix` into the step, and their random draws then differ.
    """

    shift: NonNegativeInt = 0
    noise: NonNegativeFloat = 0.0
    lead_gain: Annotated[float, Field(ge=1)] = 1.0
    lead_dropout: Fraction = 0.0
    lead_subsets: Annotated[float, Field(ge=0, le=1)] = 0.0
    lead_sets: tuple[tuple[Lead, ...], ...] = ()
    handheld: Annotated[float, Field(ge=0, le=1)] = 0.0
    printout: Annotated[float, Field(ge=0, le=1)] = optional(0.0)
    shorten: Fraction = 0.0
    offset: NonNegativeFloat = 0.0
    lead_mix: NonNegativeFloat = 0.0
    mixup: NonNegativeFloat = optional(0.0)
    function: Annotated[str, Field(pattern=r".:\w+$")] | None = optional(None)
    on_device: bool = False

    @model_validator(mode="after")
    def _printouts_are_subsets(self) -> Self:
        if self.printout and not self.lead_subsets:
            raise ValueError("printout needs augment.lead_subsets; set it")
        return self
