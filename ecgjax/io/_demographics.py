"""A patient's age, sex and id, as devices and tables write them."""

import re
from datetime import date, datetime
from numbers import Integral

from dateutil import parser

OVER_89_CODE = 300  # PTB-XL's
_YEARS = {
    "y(ea)?rs?( old)?|year( old)?|y|y[/.]?o[.]?|a|j|jahre?|ans?|a[ñn]os?|anni|岁|歲|歳|세|": 1,
    "m|mos?|months?|monate?|个?月": 1 / 12,
    "w|wks?|weeks?": 7 / 365.25,
    "d|days?|天": 1 / 365.25,
    "h|hours?": 1 / 8766,
}
_OVER_89 = re.compile(r"(>=?|≥|over|above) ?(89|90)\D*|(89|90) ?(\+|(or|and) (over|older|above))")
_SEXES = {  # the numbers are PTB-XL's
    "male": "m|male|man|0|männlich|homme|masculin[oe]?|hombre|男性?",
    "female": "f|w|female|woman|1|weiblich|femme|f[eé]m[ie]nin[oe]?|mujer|女性?",
}
_UNKNOWN = re.compile(
    r"[x*?-]*|-\d+(\.0)?|unk(nown)?|unspecified|none|null|nan|n/?a|u|o|other", re.I
)
# Some exporters put the sensor's name where the patient's id belongs.
DEVICE_NAME = re.compile(r".*(sensor|device|<none>).*", re.I)
_NOBODY = re.compile(rf"[x0*?-]*|unknown|anon\D*|none|nan|n/?a|{DEVICE_NAME.pattern}", re.I)


class Over89(float):
    """An age of which a database says no more than that. It counts as 90, but is no target."""


def is_unknown(value: object) -> bool:
    return bool(_UNKNOWN.fullmatch(str(value).strip()))


def parse_sex(value: object) -> str | None:
    text = str(value).strip().lower()
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, text)), None)


def parse_age(value: object) -> float | None:
    """In years.

    >>> [parse_age(age) for age in ("061Y", "45 years", "6 MONTHS", ">89", "45,5", "-1", "old")]
    [61.0, 45.0, 0.5, 90.0, 45.5, None, None]
    """
    text = str(value).strip().lower().replace(",", ".")[:40]
    if isinstance(value, Over89) or _OVER_89.fullmatch(text):
        return Over89(90)
    if not (found := re.fullmatch(r"\+?(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+) *(.*)", text)):
        return None
    size = next((size for unit, size in _YEARS.items() if re.fullmatch(unit, found[2])), None)
    if size is None:
        return None
    if (age := float(found[1]) * size) == OVER_89_CODE:
        return Over89(90)
    return age if age <= 125 else None


def patient_id(text: object) -> str | None:
    name = str(text or "").strip() if isinstance(text, str | Integral) else ""
    return None if _NOBODY.fullmatch(name) else name


def patient_facts(age: float | None, sex: object, stated_id: object) -> dict[str, object]:
    """By the names of a Record's fields."""
    return {"age": age, "sex": sex, "patient": patient_id(stated_id)}


def patient_age(stated: object, birth: object, recorded: object) -> float | None:
    """As stated, or else from the dates."""
    return age if (age := parse_age(stated)) is not None else age_between(birth, recorded)


def age_between(birth: object, recorded: object) -> int | None:
    """In whole years, from dates with a year of four digits.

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
