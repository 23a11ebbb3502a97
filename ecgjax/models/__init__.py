"""The networks, as Flax Linen modules."""

from ecgjax.models._registry import create, names

__all__ = ["create", "names"]
