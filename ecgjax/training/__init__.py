"""The trainer. Its pure step is public, for a loop of your own."""

from ecgjax.training._step import State, init_state, make_step

__all__ = ["State", "init_state", "make_step"]
