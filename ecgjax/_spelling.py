"""What different spellings of one label, category or patient id have in common."""

import re
import unicodedata

_HYPHENS = re.compile("[\u2010-\u2015]")


def spelling_key(text: str) -> str:
    """Text without its case, Unicode form, invisible characters, and kind of space or hyphen.

    >>> {spelling_key(text) for text in ("Bloc é", "bloc\\u00a0 e\\u0301", "\\u200bBLOC É ")}
    {'bloc é'}
    """
    if not text.isascii():
        visible = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
        text = _HYPHENS.sub("-", unicodedata.normalize("NFKC", visible))
    return " ".join(text.casefold().split())


def patient_key(patient: object) -> str:
    """As `spelling_key`, and without the zeros that a spreadsheet adds to a number or drops.

    >>> [patient_key(text) for text in ("P17", "017", "17.0", "P017", "1.10")]
    ['p17', '17', '17', 'p017', '1.10']
    """
    key = spelling_key(str(patient))
    number = re.fullmatch(r"(\d+)(?:\.0+)?", key)
    return (number[1].lstrip("0") or "0") if number else key
