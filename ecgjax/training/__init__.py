"""The trainer. Its pure training step is public, for use in a custom loop."""

from ecgjax.training._step import State, init_state, make_step

__all__ = ["State", "init_state", "make_step"]
