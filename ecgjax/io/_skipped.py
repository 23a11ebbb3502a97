"""Records that are left out, and why."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Skipped:
    record: str
    reason: str
