"""Lead names."""

import re

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
LIMB_LEADS = STANDARD_LEADS[:6]
# The reduced sets of the PhysioNet/CinC Challenge 2021.
LEAD_SETS = {
    "6 leads": LIMB_LEADS,
    "4 leads": ("I", "II", "III", "V2"),
    "3 leads": ("I", "II", "V2"),
    "2 leads": ("I", "II"),
}

_SPELLINGS = {name.upper(): name for name in (*STANDARD_LEADS, "MLII")}
_SPELLINGS |= {"DI": "I", "DII": "II", "DIII": "III"}


def canonical_lead(name: str) -> str:
    """The usual spelling of a lead's name. Names we do not know are kept.

    >>> [canonical_lead(name) for name in ("AVR", "Lead II", "v1", "noise1")]
    ['aVR', 'II', 'V1', 'noise1']
    """
    bare = re.sub(r"^(ECG|EKG)?(LEAD)?", "", re.sub(r"[\s_:-]", "", name.upper()))
    return _SPELLINGS.get(bare, name.strip())
