"""Standard lead names, reduced lead sets, and the normalization of lead spellings."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
LIMB_LEADS = STANDARD_LEADS[:6]
# The reduced sets of the PhysioNet/CinC Challenge 2021.
LEAD_SETS = {
    "6 leads": LIMB_LEADS,
    "4 leads": ("I", "II", "III", "V2"),
    "3 leads": ("I", "II", "V2"),
    "2 leads": ("I", "II"),
}

# Each limb lead as a weighted sum of I and II: Einthoven's law and Goldberger's equations.
FROM_I_AND_II = {
    "I": (1.0, 0.0),
    "II": (0.0, 1.0),
    "III": (-1.0, 1.0),
    "aVR": (-0.5, -0.5),
    "aVL": (1.0, -0.5),
    "aVF": (-0.5, 1.0),
}

_SPELLINGS = {name.upper(): name for name in (*STANDARD_LEADS, "MLII")}
_SPELLINGS |= {f"D{name.upper()}": name for name in STANDARD_LEADS}
_BY_ELECTRODES = {"LA-RA": "I", "LL-RA": "II", "LL-LA": "III"}
_ELECTRODES = re.compile(r"(?<![A-Z])(LA-RA|LL-RA|LL-LA)(?![A-Z])(?!.*(RAW|UNCAL))")
_WORDS = re.compile(
    r"MDC|E[CK]G|LEAD|リード|ABLEITUNG|D[EÉ]RIVA[A-ZÓÇÃ]*?(ON|ÓN|ONE|ÃO)|导联|誘導|[\s_:.-]"
)


@lru_cache(maxsize=1024)
def canonical_lead(name: str) -> str:
    """The standard spelling of a lead name. Unknown names are kept.

    >>> [canonical_lead(name) for name in ("AVR", "Lead II", "v1", "DIII", "-aVR", "noise1")]
    ['aVR', 'II', 'V1', 'III', '-aVR', 'noise1']
    """
    normalized = unicodedata.normalize("NFKC", name).upper().strip()
    if re.search(r"(^|\s)-\w", normalized):  # inverted
        return name.strip()
    if pair := _ELECTRODES.search(normalized):
        return _BY_ELECTRODES[pair[1]]
    return _SPELLINGS.get(_WORDS.sub("", normalized), name.strip())


def numbered_repeats(names: Sequence[str]) -> list[str]:
    """The names, with a number after each that repeats an earlier one.

    >>> numbered_repeats(["ECG", "V1", "ECG"])
    ['ECG', 'V1', 'ECG (2)']
    """
    counts = (names[: index + 1].count(name) for index, name in enumerate(names))
    return [f"{name} ({n})" if n > 1 else name for name, n in zip(names, counts, strict=True)]
