"""Online detection of the episodes that have no beats: VF and asystole."""

import numpy as np

from ecgjax.holter._blocks import State
from ecgjax.holter._episodes import Episode
from ecgjax.signal._gaps import stretches

_ASYSTOLE_S = 6.0
_VF_BRIDGES_S = 2.0  # VF that resumes this soon, with no beat between, is one episode
_NEVER = -(2**62)


class Arrests:
    """Tracks a stream block by block. `found` has the episodes so far, by (kind, start)."""

    def __init__(self, fs: float) -> None:
        self.found: dict[tuple[str, float], Episode] = {}
        self._fs = fs
        self._quiet_since = _NEVER  # the last beat, or the end of the last gap or VF
        self._vf_start = self._vf_end = _NEVER  # of the VF since the last beat

    def state(self) -> State:
        return {"arrests": np.array([self._quiet_since, self._vf_start, self._vf_end], np.int64)}

    def restore(self, state: State) -> None:
        if "arrests" in state:  # since format 3
            self._quiet_since, self._vf_start, self._vf_end = state["arrests"].tolist()

    def add(
        self, start: int, beats: np.ndarray, in_vf: np.ndarray, in_gap: np.ndarray
    ) -> list[bool]:
        """Take the block from sample `start`. Returns, for each beat, whether it follows VF."""
        self._quiet_since = start if self._quiet_since == _NEVER else self._quiet_since
        events = [(beat, beat, "beat") for beat in beats.tolist()]
        for kind, mask in (("VF", in_vf), ("gap", in_gap)):
            events += [(start + first, start + last, kind) for first, last in stretches(mask)]
        after_vf = []
        for first, last, kind in sorted(events):
            self._note_quiet(first)
            self._quiet_since = max(self._quiet_since, last)
            if kind == "beat":
                after_vf.append(self._vf_end != _NEVER)
                self._vf_start = self._vf_end = _NEVER
            elif kind == "VF":
                if first - self._vf_end > _VF_BRIDGES_S * self._fs:
                    self._vf_start = first
                self._vf_end = last
                self._note("VF", self._vf_start, last)
        self._note_quiet(start + len(in_vf))
        return after_vf

    def _note_quiet(self, end: int) -> None:
        if end - self._quiet_since >= _ASYSTOLE_S * self._fs:
            self._note("asystole", self._quiet_since, end)

    def _note(self, kind: str, start: int, end: int) -> None:
        self.found[kind, start / self._fs] = Episode(kind, start / self._fs, end / self._fs, 0)
