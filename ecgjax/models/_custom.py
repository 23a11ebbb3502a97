"""Adapters that give a custom Linen or NNX model the `init` and `apply` of the built-in ones."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from ecgjax._errors import EcgjaxError, brief
from ecgjax.models._variables import Variables


class CustomModel(ABC):
    """A custom model. Adapters of one object and equal arguments share compiled functions."""

    def __init__(self, source: Any, arguments: Mapping[str, Any]) -> None:
        self._source, self._arguments = source, dict(arguments)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomModel) or other._source is not self._source:
            return False
        return other._arguments == self._arguments

    def __hash__(self) -> int:
        return id(self._source)

    @abstractmethod
    def init(self, key: jax.Array, signal: jax.Array, meta: Any) -> Variables: ...

    @abstractmethod
    def _call(
        self, variables: Variables, signal: jax.Array, meta: jax.Array, train: bool, rngs: Any
    ) -> tuple[jax.Array, Variables]:
        """The output, and every collection but the parameters."""

    def apply(
        self,
        variables: Variables,
        signal: Any,
        meta: Any = None,
        train: Any = False,
        rngs: Any = None,
        mutable: Any = False,
    ) -> Any:
        """Like Linen's `apply`. `train` may be a Mode, of which the model gets the plain bool."""
        signal, meta = jnp.asarray(signal), _or_unknown(meta, signal)
        result = self._call(variables, signal, meta, bool(getattr(train, "train", train)), rngs)
        return result if mutable else result[0]


class _Linen(CustomModel):
    def __init__(self, source: Any, arguments: Mapping[str, Any]) -> None:
        super().__init__(source, arguments)
        self._module: Any = source(**arguments) if inspect.isclass(source) else source

    def init(self, key: jax.Array, signal: jax.Array, meta: Any) -> Variables:
        return dict(self._module.init(key, signal, _or_unknown(meta, signal), train=False))

    def _call(
        self, variables: Variables, signal: jax.Array, meta: jax.Array, train: bool, rngs: Any
    ) -> tuple[jax.Array, Variables]:
        others = {name: tree for name, tree in variables.items() if name != "params"}
        if rngs and "params" not in rngs:  # Flax draws any other stream from this one
            rngs = {"params": jax.random.fold_in(next(iter(rngs.values())), 1), **rngs}
        output, updated = self._module.apply(
            variables, signal, meta, train=train, rngs=rngs, mutable=list(others) * train
        )
        return output, others | dict(updated)


class _Nnx(CustomModel):
    """An NNX model. Its `nnx.Param`s are "params", and all else but RNG state "batch_stats"."""

    def __init__(self, source: Any, arguments: Mapping[str, Any]) -> None:
        from flax import nnx  # slow to import

        is_class = inspect.isclass(source)
        super().__init__(source if is_class else nnx.clone(source), arguments)
        model = nnx.eval_shape(lambda: self._new(jax.random.key(0))) if is_class else self._source
        self._graph, *self._states = nnx.split(model, nnx.Param, nnx.RngState, ...)

    def _new(self, key: jax.Array) -> Any:
        from flax import nnx

        make: Any = self._source
        return (
            make(**self._arguments, rngs=nnx.Rngs(key)) if inspect.isclass(self._source) else make
        )

    def init(self, key: jax.Array, signal: jax.Array, meta: Any) -> Variables:
        return self._variables_of(self._new(key))

    def _variables_of(self, model: Any) -> Variables:
        from flax import nnx

        params, _, others = nnx.state(model, nnx.Param, nnx.RngState, ...)
        return {
            collection: unflatten_dict(
                {tuple(map(str, path)): leaf for path, leaf in _leaves(state).items()}
            )
            for collection, state in (("params", params), ("batch_stats", others))
        }

    def _call(
        self, variables: Variables, signal: jax.Array, meta: jax.Array, train: bool, rngs: Any
    ) -> tuple[jax.Array, Variables]:
        from flax import nnx

        arrays = flatten_dict(variables["params"]) | flatten_dict(variables["batch_stats"])

        def value(place: int, path: tuple, like: Any) -> Any:
            if (name := tuple(map(str, path))) in arrays:
                return arrays[name]
            if not jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
                return np.zeros(like.shape, like.dtype)  # a stream's count
            if not rngs:  # nothing is drawn, and an export has no place for a key
                return like
            key = jax.random.fold_in(next(iter(rngs.values())), place)
            return jax.random.split(key, like.shape)

        leaves = {path: leaf for state in self._states for path, leaf in _leaves(state).items()}
        filled = {path: value(place, path, leaves[path]) for place, path in enumerate(leaves)}
        model = nnx.merge(self._graph, *self._states, copy=True)
        nnx.update(model, unflatten_dict(filled))
        model.train() if train else model.eval()
        output = model(signal, meta, train=train)
        return output, {"batch_stats": self._variables_of(model)["batch_stats"]}


def _or_unknown(meta: Any, signal: Any) -> jax.Array:
    return jnp.zeros((len(signal), 2)) if meta is None else jnp.asarray(meta)


def _leaves(state: Any) -> dict[tuple, Any]:
    from flax import nnx

    flat = flatten_dict(nnx.to_pure_dict(state))
    return {path: leaf for path, leaf in flat.items() if leaf is not None}


def adapt(name: str, source: Any, outputs: int | None, options: Mapping[str, Any]) -> CustomModel:
    """Wrap a custom model. A class gets `num_classes`, if it takes it, and the `model.*` keys."""
    family = source if inspect.isclass(source) else type(source)
    is_nnx = any(base.__module__.startswith("flax.nnx") for base in family.__mro__)
    if not (issubclass(family, nn.Module) or is_nnx):
        raise EcgjaxError(f"model {name}: is no Flax module; subclass nn.Module or nnx.Module")
    arguments = {key: tuple(v) if isinstance(v, list) else v for key, v in options.items()}
    if source is not family and options:
        raise EcgjaxError(f"model.{next(iter(options))}: {name} is made already; give its class")
    if (
        source is family
        and outputs
        and "num_classes" in inspect.signature(family.__init__).parameters
    ):
        arguments["num_classes"] = outputs
    try:
        return (_Nnx if is_nnx else _Linen)(source, arguments)
    except TypeError as error:
        raise EcgjaxError(
            f"model {name}: cannot be made ({brief(error)}); its arguments are num_classes, for "
            "NNX rngs, and the recipe's model.* keys"
        ) from error


def as_network(model: Any) -> Any:
    """Wrap a custom model. A built-in one accepts a Mode, and is returned as it is."""
    is_ours = any(base.__module__.startswith("ecgjax.models") for base in type(model).__mro__)
    return model if is_ours else adapt(type(model).__name__, model, None, {})
