"""The trainer. Its pure step is public, for notebooks; docs/python.md runs it under `pmap`."""

from ecgjax.training._step import State, init_state, make_step

__all__ = ["State", "init_state", "make_step"]
