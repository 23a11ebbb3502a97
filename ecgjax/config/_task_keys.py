"""The recipe sections that select a task other than classifying whole records."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ecgjax.config._data_keys import Fraction, Share
from ecgjax.config._validation import Section

BEAT_S = 0.7  # of the beat that `pretrain.beat` draws


class Beats(Section):
    """Beat classification: the examples are annotated beats instead of whole records.

    Without `context`, each beat is normalised separately, and `augment.shift` moves it either way.
    A beat whose window runs off the record is then dropped.

    Attributes:
        before: the window's samples before the annotation, out of `preprocess.slice_length` in all.
        drop_annotations: how many annotations of any kind to drop at each record's start and end.
        context: whether the model also sees each beat's context. It needs the model `beat_context`.
        split_by: `patient` (inter-patient), or `beat` (intra-patient, stratified by class).
        most_per_class: in a split by beat, the most beats to sample from each class; 0 takes all.
        oversample: SMOTE fills each class of the training split up to this many beats. It works on
            normalised beats, and its synthetic beats get no augmentation but the shift.
        simulate: how many recordings of 96 beats to splice from the training patients' beats. It
            needs the classes N, S and V. With a class P, some recordings are paced.
        vary: with `context`, whether to augment by mixing, inverting, dropping, stretching and
            disturbing the leads.
        noise: the names of noise records. Each training record then gets a second, noisy copy, made
            as for `segment.noise`.
        memory: with `context`, whether a tachycardia that starts abruptly is compared with the
            beats and the heart rate before it, however long it lasts. Simulated recordings then
            include sustained runs of V and of S, and bundle branch blocks that come and go.
        normal_boost: noise mimics ectopic beats, so in noise the odds of the first class are
            multiplied by up to 1 plus this. It applies in `analyze` and `evaluate`, but not in
            training or validation. To change it for a trained run, train into its folder again.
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
    memory: bool = False
    normal_boost: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.oversample and self.context:
            raise ValueError("oversample cannot make up a beat's context; use simulate instead")
        if (self.simulate or self.vary or self.normal_boost) and not self.context:
            raise ValueError("simulate, vary and normal_boost need context = true; set it")
        if self.memory and not self.context:
            raise ValueError("memory needs context = true; set it")
        if self.split_by == "patient" and self.most_per_class:
            raise ValueError("most_per_class needs split_by = 'beat'; set it, or drop it")
        if self.split_by == "beat" and self.simulate:
            raise ValueError("simulate would train on test beats; set split_by = 'patient'")
        return self


class Denoise(Section):
    """Denoising: the model learns to remove the noise of the noise records from the other records.

    Each lead of `preprocess.leads` is a separate training example, and only the first is scored.
    `augment.noise` adds white noise and mains hum to a fifth of the examples.

    Attributes:
        noise: the names of up to five noise records. Each combination of them is one noise mix.
        snr_db: the range of the input SNR in training.
        clean: the fraction of examples that get no recorded noise.
        loss: `squared`, or `snr`, which is each example's error in dB. `snr` levels off near 25 dB,
            so that mild noise counts as much as strong noise.
        vary: whether to augment by mixing and inverting the leads, changing the speed by up to
            25 %, and inverting or reversing the noise.
        scored_windows: how many evenly spaced windows of each validation or test record are scored.
            Each is scored with every noise mix.
    """

    noise: Annotated[tuple[str, ...], Field(min_length=1, max_length=5)] = ("bw", "ma", "em")
    snr_db: tuple[float, float] = (-6.0, 12.0)
    clean: Fraction = 0.0
    loss: Literal["squared", "snr"] = "squared"
    vary: bool = False
    scored_windows: PositiveInt = 12

    @model_validator(mode="after")
    def _keys_are_valid(self) -> Self:
        if not -40 <= self.snr_db[0] <= self.snr_db[1] <= 100:
            raise ValueError("snr_db must rise, and lie between -40 and 100")
        if len(set(self.noise)) < len(self.noise):
            raise ValueError("noise names a record twice; name each once")
        return self


class Segment(Section):
    """Segmentation: the model predicts a class for every sample of every lead.

    The card's classes list WFDB annotation symbols, and its first class is the background. Samples
    before a file's first annotation, after its last, or marked as unreadable are masked: they count
    in neither the loss nor the scores.

    Attributes:
        marks: how annotations become labels. `points` labels the samples within `reach_s` of an
            annotation. `waves` labels those between a `(` and a `)` with the symbol in the middle.
            `rhythms` labels those from one `+` to the next with its note, such as `(AFIB`.
            `episodes` is for rare rhythms. It reads them as `rhythms` does, and also those between
            `[` and `]`, with the symbol `[`. Unmarked time is background, and a third of the
            windows are drawn from the other classes.
        reach_s: for `points`, the seconds that are labelled on each side of an annotation.
        per_lead: whether each lead has a separate annotation file, with the lead's name as suffix.
        leads: the number of leads in a training example. The trained model takes any number.
        vary: whether to invert, scale, drop and smooth leads, and change the speed by up to 30 %.
            Leads with shared labels are also mixed. With `points`, pauses and fast runs are added.
            With `episodes` and a class `VT`, tachycardias are spliced from V beats and from others.
        distractors: with `points`, whether to add waves that are no beats: tall T waves, and P
            waves during a standstill.
        noise: the names of noise records. Training uses the first two thirds of each, draws the
            first record most often, and adds synthetic noise too. If the card has a class `noise`,
            it labels the stretches whose ECG is buried in noise or absent.
        snr_db: the SNR range of the added noise. As in the Noise Stress Test, the signal's power is
            an eighth of its squared peak-to-peak amplitude.
    """

    marks: Literal["points", "waves", "rhythms", "episodes"] = "points"
    reach_s: PositiveFloat = 0.04
    per_lead: bool = False
    leads: PositiveInt = 2
    vary: bool = False
    distractors: bool = False
    noise: tuple[str, ...] = ()
    snr_db: tuple[float, float] = (-6.0, 24.0)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.distractors and self.marks != "points":
            raise ValueError("distractors needs marks = 'points'; set it, or drop it")
        return self


class Pretrain(Section):
    """Self-supervised pretraining: the model's trunk learns from records that need no label.

    Attributes:
        objective: `contrastive` tells two slices of a record from those of the batch's others.
            `jepa` predicts the features of a slice's hidden part, and needs `train.ema_decay`.
        beat: the weight of a further loss, for drawing a beat in all leads from the embedding.
        lead_mask: the mean share of a slice's leads that are hidden.
        mask: for `jepa`, the share of a slice's time that is hidden.
        temperature: for `contrastive`, what the cosine similarities are divided by.
    """

    objective: Literal["contrastive", "jepa"] = "contrastive"
    beat: NonNegativeFloat = 20.0
    lead_mask: Annotated[float, Field(ge=0, le=0.5)] = 0.25
    mask: Share = 0.5
    temperature: PositiveFloat = 0.2


class Regression(Section):
    """Regression: the model predicts numbers for each record.

    Attributes:
        targets: `age`, or the names of columns in the label table.
    """

    targets: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _targets_differ(self) -> Self:
        if len({name.casefold() for name in self.targets}) < len(self.targets):
            raise ValueError("targets has a duplicate; name each once")
        return self
