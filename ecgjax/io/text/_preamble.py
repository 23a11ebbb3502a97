"""Metadata in the lines above a table, such as "Sample Rate,512 hertz" from an Apple Watch."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ecgjax._leads import canonical_lead
from ecgjax.io._demographics import age_between, patient_age
from ecgjax.io._record import millivolts_per
from ecgjax.io.text._column_titles import is_lead

_RATE = re.compile(
    r"(sampl\w*[ _-]?(rate|freq)|\bfs\b|abtast(rate|freq)|messrate|échantillonnage|muestreo"
    r"|campionamento|amostragem|采样频?率|サンプルレート)"
    r"(?P<between>[^\d]{0,20})(?P<number>\d+([.,]\d+)?) *(?P<kilo>k)?",
    re.I,
)
_PAIR = re.compile(r"[#%\s]*\"?([^,;:=\t\"]+)\"?\s*[,;:=\t][\s,;]*(.*)")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:")


@dataclass(frozen=True)
class Preamble:
    fs: float | None
    units: str | None
    lead: str | None
    facts: dict[str, Any]


def read_preamble(lines: Sequence[str]) -> Preamble:
    """Parse the lines above a table. Keys may be localized, so units and leads match by value."""
    lines = [line[:300].replace("\xa0", " ").rstrip(",;\t\n ") for line in lines]
    pairs = {
        match[1].strip().lower(): match[2].strip("\"' ")
        for line in lines
        if (match := _PAIR.fullmatch(line)) and not is_lead(match[1])
    }
    non_numeric = [value for value in pairs.values() if not re.search(r"\d", value)]
    stated = re.findall(r"(?i)\bunits?\W{1,4}(\w+)", " ".join(lines))
    named = [v for key, v in pairs.items() if key == "lead" or v.lower().startswith(f"{key} ")]
    age = patient_age(*map(pairs.get, ("age", "date of birth", "recorded date")))
    base = Preamble(
        fs=next(filter(None, map(_rate, lines)), None),
        units=next(filter(millivolts_per, [*stated, *non_numeric]), None),
        lead=next(filter(is_lead, map(canonical_lead, named)), None),
        facts={"age": age, "sex": pairs.get("sex") or pairs.get("gender")},
    )
    return _apple_watch(list(pairs.values()), base) or base


def _apple_watch(values: Sequence[str], base: Preamble) -> Preamble | None:
    """Parse an Apple Watch export by position: any language ends with sampling rate, lead, unit."""
    rate = len(values) > 3 and re.fullmatch(r"\D*(\d{3}(?:[.,]\d+)?)\D+", values[-3])
    if not rate or not any(re.match(r"Watch\d", value) for value in values):
        return None
    facts = dict(base.facts)
    if day := next((i for i, value in enumerate(values) if _TIMESTAMP.match(value)), None):
        if facts["age"] is None:
            facts["age"] = age_between(values[day - 1], values[day])
        facts["device_statements"] = [
            text for text in values[day + 1 : day + 2] if not text[:1].isdigit()
        ]
    return Preamble(float(rate[1].replace(",", ".")), base.units or "uV", base.lead or "I", facts)


def _rate(line: str) -> float | None:
    if not (match := _RATE.search(line)):
        return None
    fs = float(match["number"].replace(",", "."))
    is_grouped = re.fullmatch(r"\d[.,]\d{3}", match["number"])  # 1,000 Hz
    return 1000 * fs if match["kilo"] or "khz" in match["between"].lower() or is_grouped else fs
