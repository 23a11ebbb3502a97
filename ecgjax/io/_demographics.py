"""Parsing a patient's age, sex and id, as devices and tables write them."""

import re
from datetime import date, datetime
from numbers import Integral

from dateutil import parser

OVER_89_CODE = 300  # PTB-XL's age for patients over 89
_UNIT_YEARS = {
    "y(ea)?rs?( old)?|year( old)?|y|y[/.]?o[.]?|a|j|jahre?|ans?|a[ñn]os?|anni|岁|歲|歳|세|": 1,
    "m|mos?|months?|monate?|个?月": 1 / 12,
    "w|wks?|weeks?": 7 / 365.25,
    "d|days?|天": 1 / 365.25,
    "h|hours?": 1 / 8766,
}
_OVER_89 = re.compile(r"(>=?|≥|over|above) ?(89|90)\D*|(89|90) ?(\+|(or|and) (over|older|above))")
_SEXES = {  # 0 and 1 follow PTB-XL
    "male": "m|male|man|0|männlich|homme|masculin[oe]?|hombre|男性?",
    "female": "f|w|female|woman|1|weiblich|femme|f[eé]m[ie]nin[oe]?|mujer|女性?",
}
_UNKNOWN = re.compile(
    r"[x*?-]*|-\d+(\.0)?|unk(nown)?|unspecified|none|null|nan|n/?a|u|o|other", re.I
)
# Some exporters put the sensor's name where the patient's id belongs.
DEVICE_NAME = re.compile(r".*(sensor|device|<none>).*", re.I)
_PLACEHOLDER_ID = re.compile(rf"[x0*?-]*|unknown|anon\D*|none|nan|n/?a|{DEVICE_NAME.pattern}", re.I)


class Over89(float):
    """An age de-identified as "over 89". It counts as 90, but is never a regression target."""


def is_unknown(value: object) -> bool:
    return bool(_UNKNOWN.fullmatch(str(value).strip()))


def parse_sex(value: object) -> str | None:
    text = str(value).strip().lower()
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, text)), None)


def parse_age(value: object) -> float | None:
    """An age in years, or None if it cannot be parsed or is implausible.

    >>> [parse_age(age) for age in ("061Y", "45 years", "6 MONTHS", ">89", "45,5", "-1", "old")]
    [61.0, 45.0, 0.5, 90.0, 45.5, None, None]
    """
    text = str(value).strip().lower().replace(",", ".")[:40]
    if isinstance(value, Over89) or _OVER_89.fullmatch(text):
        return Over89(90)
    if not (match := re.fullmatch(r"\+?(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+) *(.*)", text)):
        return None
    years = next((n for unit, n in _UNIT_YEARS.items() if re.fullmatch(unit, match[2])), None)
    if years is None:
        return None
    if (age := float(match[1]) * years) == OVER_89_CODE:
        return Over89(90)
    return age if age <= 125 else None


def patient_id(text: object) -> str | None:
    name = str(text or "").strip() if isinstance(text, str | Integral) else ""
    return None if _PLACEHOLDER_ID.fullmatch(name) else name


def patient_fields(age: float | None, sex: object, stated_id: object) -> dict[str, object]:
    """Age, sex and patient id as keyword arguments for `Record`."""
    return {"age": age, "sex": sex, "patient": patient_id(stated_id)}


def patient_age(stated: object, birth: object, recorded: object) -> float | None:
    """The stated age, or else the age from the birth date and the recording date."""
    return age if (age := parse_age(stated)) is not None else age_between(birth, recorded)


def age_between(birth: object, recorded: object) -> int | None:
    """The age in whole years at the recording date. Both dates need a four-digit year.

    >>> age_between("Jan 2, 1960", "2021-01-01 12:00:00 +0000"), age_between("", "20210101")
    (60, None)
    """
    born, day = _as_date(birth), _as_date(recorded)
    if not born or not day:
        return None
    return day.year - born.year - ((day.month, day.day) < (born.month, born.day))


def _as_date(value: object) -> date | None:
    if not re.search(r"\d{4}", text := str(value)[:60]):
        return None
    try:
        return parser.parse(text, default=datetime(1, 1, 1), ignoretz=True)
    except (ValueError, OverflowError):
        return None
