"""A profiler trace of a few steps."""

from pathlib import Path
from typing import Any

import jax

from ecgjax._progress import say

_WARMUP_STEPS, _TRACED_STEPS = 2, 5  # the first steps compile


class Profiler:
    def __init__(self, folder: Path, enabled: bool) -> None:
        self._folder, self._enabled = folder / "tensorboard", enabled
        self._steps, self._tracing = 0, False

    def after_step(self, result: Any) -> None:
        self._steps += 1
        if not self._enabled or self._steps not in (_WARMUP_STEPS, _WARMUP_STEPS + _TRACED_STEPS):
            return
        jax.block_until_ready(result)
        if self._tracing:
            self.close()
        else:
            jax.profiler.start_trace(self._folder, create_perfetto_trace=True)
            self._tracing = True

    def close(self) -> None:
        if self._tracing:
            self._tracing = False
            jax.profiler.stop_trace()
            say("profile: tensorboard/plugins/profile, in the run's folder")
