"""The schema of split.json: a run's training, validation and test records."""

import hashlib
import json
from collections.abc import Iterable, Sequence

from ecgjax._spelling import patient_key
from ecgjax.config._validation import Section
from ecgjax.data._index import Entry


class Member(Section):
    """One record of a split."""

    id: str
    patient: str | None
    fingerprint: str
    classes: tuple[str, ...] | None = None  # None in a shipped run, which omits its labels
    annotations: str = ""  # a digest of its beats' positions and labels
    beats: tuple[int, ...] = ()  # in a split by beat, the sample indices of this split's beats
    values: tuple[float | None, ...] = ()  # of a regression's or an outcome study's targets
    unknown: tuple[str, ...] = ()  # the classes that it has no label for
    covariates: tuple[float | str | None, ...] = ()  # age, sex, and the recipe's other covariates

    def facts(self) -> list:
        beat_facts = [self.annotations, self.beats] if self.annotations else []
        optional = *beat_facts, *self.values, *self.unknown, *self.covariates
        return [self.id, self.patient, self.fingerprint, self.classes, *optional]


class Parts(Section):
    train: tuple[Member, ...]
    validation: tuple[Member, ...]
    test: tuple[Member, ...]
    inherited: tuple[Member, ...] = ()  # the records that the pretrained run had seen
    noise: tuple[Member, ...] = ()  # a denoiser's noise records
    external: tuple[Member, ...] = ()  # in a cross-validation, the test records of `split.column`

    def digest(self) -> str:
        parts = (
            self.train,
            self.validation,
            self.test,
            *filter(None, [self.inherited, self.noise, self.external]),
        )
        rows = [[member.facts() for member in part] for part in parts]
        return hashlib.sha256(json.dumps(rows).encode()).hexdigest()


def seen_among(records: Iterable[Entry | Member], members: Sequence[Member]) -> list[str]:
    """The ids of the records that share a signal fingerprint or a patient with any of `members`."""
    signals, records = {m.fingerprint for m in members}, list(records)
    # A packed run knows no patients, but the records may.
    known = (*members, *(r for r in records if r.fingerprint in signals))
    patients = {patient_key(x.patient) for x in known if x.patient}
    return [
        r.id
        for r in records
        if r.fingerprint in signals or (r.patient and patient_key(r.patient) in patients)
    ]
