"""split.json: which records a run was trained, chosen and is to be tested on."""

import hashlib
import json
from collections.abc import Iterable, Sequence

from ecgjax.config._validation import Section
from ecgjax.data._index import Entry


class Member(Section):
    """A record of one part of the split."""

    id: str
    patient: str | None
    fingerprint: str
    classes: tuple[str, ...] | None = None  # a shipped run does not pass its labels on
    annotations: str = ""  # a digest of its beats' places and labels
    beats: tuple[int, ...] = ()  # the samples of those in this part, if the split is by beat
    values: tuple[float | None, ...] = ()  # of a regression's targets
    unknown: tuple[str, ...] = ()  # the classes that it has no label for

    def facts(self) -> list:
        of_beats = [self.annotations, self.beats] if self.annotations else []
        more = *of_beats, *self.values, *self.unknown
        return [self.id, self.patient, self.fingerprint, self.classes, *more]


class Parts(Section):
    train: tuple[Member, ...]
    validation: tuple[Member, ...]
    test: tuple[Member, ...]
    inherited: tuple[Member, ...] = ()  # what the weights of train.init_from had seen
    noise: tuple[Member, ...] = ()  # a denoiser's noise records

    def digest(self) -> str:
        parts = (
            self.train,
            self.validation,
            self.test,
            *filter(None, [self.inherited, self.noise]),
        )
        rows = [[member.facts() for member in part] for part in parts]
        return hashlib.sha256(json.dumps(rows).encode()).hexdigest()


def seen_among(records: Iterable[Entry | Member], members: Sequence[Member]) -> list[str]:
    """The ids of the records that have a member's samples or patient."""
    signals, patients = {m.fingerprint for m in members}, {m.patient for m in members if m.patient}
    return [r.id for r in records if r.fingerprint in signals or r.patient in patients]
