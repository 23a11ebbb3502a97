"""The sections of a recipe that choose another task than classifying whole records."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ecgjax.config._data_keys import Fraction
from ecgjax.config._validation import Section


class Beats(Section):
    """With this section, the examples are annotated beats instead of whole records.

    Without context, each beat is normalised by itself, `augment.shift` moves it either way, and a
    beat whose window runs off the record is dropped.

    Attributes:
        before: samples ahead of the annotation. `preprocess.slice_length` is the whole window.
        drop_annotations: how many of each record's first and last annotations, of any kind, to
            drop.
        context: whether each beat is shown in its context. It goes with the model `beat_context`.
        split_by: `patient`, or `beat`, which is stratified by class.
        most_per_class: in a split by beat, a random sample of no more than this; 0 takes all.
        oversample: SMOTE fills each class of the training part up to this, from its scaled beats.
            Its beats get the shift, but no other augmentation.
        simulate: how many recordings of 96 beats to splice from the training patients. It needs the
            classes N, S and V, and gives some a pacemaker if there is a class P.
        vary: whether to mix, flip, drop, stretch and disturb the leads of beats in context.
        noise: the names of noise records. Each training record then has a second, noisy copy, made
            as for `segment.noise`.
        normal_boost: noise mimics ectopic beats, so amid noise the odds of the first class are
            multiplied by up to 1 plus this. It acts in `analyze` and `evaluate`, and not in
            training or its validation. To change it for a trained run, train into its folder again.
    """

    before: NonNegativeInt = 110
    drop_annotations: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)
    context: bool = False
    split_by: Literal["patient", "beat"] = "patient"
    most_per_class: NonNegativeInt = 0
    oversample: NonNegativeInt = 0
    simulate: NonNegativeInt = 0
    vary: bool = False
    noise: tuple[str, ...] = ()
    normal_boost: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.oversample and self.context:
            raise ValueError("oversample cannot make up a beat's context; use simulate instead")
        if (self.simulate or self.vary or self.normal_boost) and not self.context:
            raise ValueError("simulate, vary and normal_boost need context = true; set it")
        if self.split_by == "patient" and self.most_per_class:
            raise ValueError("most_per_class needs split_by = 'beat'; set it, or drop it")
        if self.split_by == "beat" and self.simulate:
            raise ValueError("simulate would train on test beats; set split_by = 'patient'")
        return self


class Denoise(Section):
    """With this section, the model learns to take the noise of noise records off the others.

    Every lead of `preprocess.leads` is trained on by itself, and the first is scored.
    `augment.noise` adds white noise and hum to a fifth of the examples.

    Attributes:
        noise: the names of up to five noise records. Every combination of them is a mix.
        snr_db: the range that training draws its input SNR from.
        clean: the share of examples that get no recorded noise.
        loss: `squared`, or `snr`, which is each example's error in dB. That levels off near 25 dB,
            so that mild noise counts as much as strong.
        vary: whether to mix and flip the leads, change the speed by up to a quarter, and flip or
            reverse the noise.
        scored_windows: evenly spread windows of each validation or test record. Each gets every
            mix.
    """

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


class Segment(Section):
    """With this section, the model gives every sample of every lead a class.

    The card's classes list WFDB annotation symbols, and its first class is for all that lies
    between them. Samples before a file's first annotation and after its last, and those that it
    marks as unreadable, are masked: they count in no loss and no score.

    Attributes:
        marks: `points` label the samples within `reach_s` of an annotation. `waves` label those
            between a `(` and a `)` by the symbol in the middle. `rhythms` label those from a `+` to
            the next by its note, such as `(AFIB`.
        reach_s: for `points`.
        per_lead: whether each lead has a file of its own, whose suffix is the lead's name.
        leads: how many of the leads an example has. The model takes any number afterwards.
        vary: whether to flip, scale, drop and smooth the leads, and change the speed by up to 30 %.
            Leads that share their labels are mixed too, and `points` get pauses and fast runs.
        noise: the names of noise records, of which training takes the first two thirds. The first
            is drawn most often, and synthetic noise is drawn beside them. If the card has a class
            `noise`, it is taught on stretches whose ECG is drowned or gone.
        snr_db: the range of added noise. As in the Noise Stress Test, the signal's power is an
            eighth of its squared swing.
    """

    marks: Literal["points", "waves", "rhythms"] = "points"
    reach_s: PositiveFloat = 0.04
    per_lead: bool = False
    leads: PositiveInt = 2
    vary: bool = False
    noise: tuple[str, ...] = ()
    snr_db: tuple[float, float] = (-6.0, 24.0)


class Regression(Section):
    """With this section, the model predicts numbers.

    Attributes:
        targets: `age`, or the titles of columns in the label table.
    """

    targets: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _targets_differ(self) -> Self:
        if len({name.casefold() for name in self.targets}) < len(self.targets):
            raise ValueError("targets names one twice; name each once")
        return self
