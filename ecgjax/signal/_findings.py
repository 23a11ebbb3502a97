"""What a check can find wrong with a recording, and its wording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ecgjax._errors import some

Kind = Literal[
    "ventricular", "unreadable", "too_fast", "low_rate", "wrong_rate", "short",
    "units", "normalised", "negated", "arms_swapped", "flat", "clipped", "noisy", "child",
    "printout", "padded", "gaps", "settling", "hum",
]  # fmt: skip

NOT_ACCEPTABLE = "the recording is not acceptable: it is not good enough to read"

_MESSAGES: dict[Kind, str] = {  # the gravest first
    "ventricular": "this may be a ventricular rhythm: tachycardia, flutter or fibrillation",
    "unreadable": "the recording is unreadable, as it shows no heartbeats",
    "too_fast": "the beats are too fast to be read: {detail}; if in doubt, check the sampling rate",
    "low_rate": "the sampling rate is too low to show the shape of a QRS: {detail}",
    "wrong_rate": "check the sampling rate: {detail}",
    "short": "it lasts only {detail}, too short to show a rhythm",
    "units": "the amplitude is not that of an ECG in mV; check its units",
    "normalised": "it seems normalised, so its voltages cannot be trusted: {detail}",
    "negated": "the polarity seems to be reversed in {leads}; check the signs",
    "arms_swapped": "the arm electrodes seem to be swapped",
    "flat": "there is no signal in {leads}",
    "clipped": "the signal is clipped in {leads}",
    "noisy": "there is much noise in {leads}",
    "child": "the patient is a child, and the shipped models learnt from adults: {detail}",
    "printout": (
        "it is a printout: its {detail} leads were recorded in turn, not at one time, so each "
        "column's beats are repeated, and findings may be missed"
    ),
    "padded": "padding is left out: {detail}",
    "gaps": "samples that were lost are left out: {detail}",
    "settling": "the amplifier was still settling in {leads}, and its offset is removed",
    "hum": "mains hum is filtered out in {leads}",
}


@dataclass(frozen=True)
class QualityFinding:
    """Something that is wrong with a recording, or was repaired. As text, it is a sentence.

    Attributes:
        kind: such as "noisy", "negated" or "hum". docs/measure.md lists them all.
        leads: the leads that are affected.
        detail: what was seen, in words, such as a printout's layout. Most kinds have none.
    """

    kind: Kind
    leads: tuple[str, ...]
    detail: str = ""

    def __str__(self) -> str:
        return _MESSAGES[self.kind].format(leads=some(self.leads, 12), detail=self.detail)


def gravest_first(findings: Sequence[QualityFinding]) -> list[QualityFinding]:
    return sorted(findings, key=lambda finding: list(_MESSAGES).index(finding.kind))


def as_dicts(findings: Sequence[QualityFinding]) -> list[dict[str, Any]]:
    return [
        {"kind": x.kind, "leads": list(x.leads), **({"detail": x.detail} if x.detail else {})}
        for x in findings
    ]


def from_dicts(findings: Sequence[dict[str, Any]]) -> list[QualityFinding]:
    return [QualityFinding(x["kind"], tuple(x["leads"]), x.get("detail", "")) for x in findings]


def in_words(findings: Sequence[dict[str, Any]]) -> list[str]:
    return list(map(str, from_dicts(findings)))
