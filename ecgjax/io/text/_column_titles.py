"""Parsing and classifying the titles of columns and channels: lead, time, index or other."""

import re
from typing import NamedTuple

from ecgjax._leads import STANDARD_LEADS, canonical_lead
from ecgjax.io._record import millivolts_per

_SECONDS = {
    "s|secs?|seconds?|sek|秒|h*:?m+:s+[.m]*": 1.0,
    "ms|msecs?|millis(econds?)?|毫秒": 1e-3,
    "[uµμ]s|usecs?|micros(econds?)?": 1e-6,
    "ns|nanos(econds?)?": 1e-9,
    "min(utes?)?": 60.0,
}
_TIME = re.compile(
    r"t|ts|zeit|temps|tiempo|tempo|时间|(.*[ _.]|date|elapsed)?times?( ?stamps?)?", re.I
)
_INDEX = re.compile(
    r"#|n|no\.?|nr\.?|id|idx|index|row|frame|unnamed: 0|序号|采样点"
    r"|sample[ _]?(#|n|no\.?|nr|num(ber)?|id|idx|index|interval)?",
    re.I,
)
_OTHER_LEADS = re.compile(r"ML(I+|[1-3])?|-aVR|V([7-9XYZ]|[2-6]R)?|(MC?[VL]|C[MSC])[1-6]", re.I)
_ECG_WORD = re.compile(r"E[CK]G|心电", re.I)
_NOT_ECG = re.compile(
    r"^-$|(?<![a-z])(e[emo]g|resp|breath|sp?a?o2|pleth|ppg|a?bp|pulse|hr|heart.?rate|rr|temp|acc"
    r"|gyro|eda|gsr|mark|event|trigger|status|annot|label|quality|flow|snor|batter|pace"
    r"|(art|pap|cvp|icp|uap|lap|rap|(et)?co2|ao|pcg|scg|sum|thor(ax)?|abd(omen)?)(?![a-z]))",
    re.I,
)


class Title(NamedTuple):
    name: str | None
    units: str | None = None


def parse_title(text: str) -> Title:
    """Split a title into name and units. Brackets hold units, unless they describe the lead.

    >>> [tuple(parse_title(text)) for text in ("Lead II [µV]", "v1_mV", "I (Einthoven)", "x (g)")]
    [('II', 'µV'), ('V1', 'mV'), ('I', None), ('x', 'g')]
    """
    text = text.strip().strip("'\"").strip()[:200]
    if match := re.fullmatch(r"(.*?)\s*[(\[（]\s*(?:in )?([^()\[\]]*?)\s*[)\]）]", text):  # noqa: RUF001
        name, note = match.groups()
        if canonical_lead(note) in STANDARD_LEADS:
            return Title(canonical_lead(note))
        return Title(
            canonical_lead(name) or None, note if is_unit(note) or not is_ecg(name) else None
        )
    match = re.fullmatch(r"(.+?)(?:[ _]in)?\s*[ _/,.]\s*([^\W\d_]+)", text)
    if (
        match
        and is_unit(match[2])
        and not _OTHER_LEADS.fullmatch(re.sub("(?i)lead.|e[ck]g.", "", text))
    ):
        return Title(canonical_lead(match[1]), match[2])
    if text != "V" and is_unit(text):
        return Title(None if millivolts_per(text) else "time", text)
    return Title(canonical_lead(text) or None)


def is_unit(text: str) -> bool:
    return bool(millivolts_per(text) or seconds_per(text))


def seconds_per(units: str | None) -> float | None:
    sizes = (size for name, size in _SECONDS.items() if re.fullmatch(name, units or "", re.I))
    return next(sizes, None)


def is_time(name: str | None) -> bool:
    return bool(_TIME.fullmatch(name or ""))


def is_index(name: str | None) -> bool:
    return bool(_INDEX.fullmatch(name or ""))


def is_lead(name: str | None) -> bool:
    """Whether `name` names a specific lead, such as V1, and not just "ECG"."""
    lead = canonical_lead(name or "")
    return lead in STANDARD_LEADS or bool(_OTHER_LEADS.fullmatch(lead))


def is_ecg(name: str | None) -> bool:
    return is_lead(name) or bool(_ECG_WORD.search(name or "") and not is_other_signal(name))


def is_other_signal(name: str | None) -> bool:
    return bool(_NOT_ECG.search(name or ""))
