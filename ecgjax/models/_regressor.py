"""A network whose outputs are numbers in their own units."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp

from ecgjax.models._variables import Variables


@dataclass(frozen=True)
class Regressor:
    """The network itself works in standard deviations from the training records' mean."""

    network: Any
    scales: tuple[tuple[float, float], ...]  # each target's mean and standard deviation
    hides_age: bool  # since it is a target

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("network"), name)

    def clone(self, **options: Any) -> "Regressor":
        return replace(self, network=self.network.clone(**options))

    def apply(self, variables: Variables, signal: Any, meta: Any = None, **options: Any) -> Any:
        if self.hides_age and meta is not None:
            meta = jnp.asarray(meta) * jnp.array([[0.0, 1.0]])
        result = self.network.apply(variables, signal, meta, **options)
        means, spreads = jnp.array(self.scales).T[:, None]
        if options.get("mutable"):
            return means + spreads * result[0], result[1]
        return means + spreads * result
