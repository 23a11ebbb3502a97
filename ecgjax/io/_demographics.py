"""A patient's age and id, as devices write them."""

import re
from datetime import date, datetime

from dateutil import parser

_YEARS = {"y": 1, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25, "h": 1 / 8766}
_NOBODY = re.compile(r"[x0*?-]*|unknown|anon\w*|none|nan|n/?a", re.I)


def patient_id(text: object) -> str | None:
    name = str(text or "").strip()
    return None if _NOBODY.fullmatch(name) else name


def patient_age(stated: object, birth: object, recorded: object) -> float | None:
    """As stated, or else from the dates.

    >>> [patient_age(stated, None, None) for stated in ("042Y", "6 MONTHS", "61", "")]
    [42.0, 0.5, 61.0, None]
    """
    found = re.fullmatch(r"(\d{1,4}(?:\.\d+)?) *(?:([ymwdh])[a-z]*)?", str(stated).strip().lower())
    return float(found[1]) * _YEARS[found[2] or "y"] if found else age_between(birth, recorded)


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
