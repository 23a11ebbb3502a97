"""Conversion of a jaxpr to an ONNX graph, one primitive at a time.

Only the batch size may be symbolic, and every symbolic axis must be a multiple of it.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require

onnx = require("onnx", "export")

Shape = Sequence[Any]  # of numbers and symbolic sizes


class Value(NamedTuple):
    name: str
    shape: tuple[Any, ...]
    dtype: np.dtype


Rule = Callable[..., str | list[str]]  # (graph, result's type, *operands, **parameters)


class Graph:
    """An ONNX graph builder. A loop body is a nested Graph, which sees the outer values."""

    def __init__(self, rules: Mapping[str, Rule], first_input: Value) -> None:
        self._rules, self._first, self._names = rules, first_input, itertools.count()
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def inner(self) -> "Graph":
        body = copy.copy(self)
        body._nodes, body._constants = [], []
        return body

    def fresh(self) -> str:
        return f"v{next(self._names)}"

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        return self.nodes(operator, inputs, [self.fresh()], **attributes)[0]

    def nodes(
        self, operator: str, inputs: Sequence[str], outputs: list[str], **attributes: Any
    ) -> list[str]:
        self._nodes.append(onnx.helper.make_node(operator, inputs, outputs, **attributes))
        return outputs

    def constant(self, value: Any, dtype: Any = np.int64) -> str:
        self._constants.append(onnx.numpy_helper.from_array(np.asarray(value, dtype), self.fresh()))
        return self._constants[-1].name

    def sizes(self, shape: Shape) -> str:
        """A shape as an int64 tensor, with symbolic sizes computed at run time."""
        fixed = self.constant([0 if is_symbolic(size) else size for size in shape])
        if not any(map(is_symbolic, shape)):
            return fixed
        factors = [size // self._first.shape[0] if is_symbolic(size) else 0 for size in shape]
        batch = self.node("Shape", self._first.name, end=1)
        return self.node("Add", self.node("Mul", batch, self.constant(factors)), fixed)

    def reshape(self, x: Value, shape: Shape) -> Value:
        if tuple(shape) == x.shape:
            return x
        sizes = self.constant([-1 if is_symbolic(size) else size for size in shape])
        return Value(self.node("Reshape", x.name, sizes), tuple(shape), x.dtype)

    def transpose(self, x: Value, axes: Sequence[int]) -> Value:
        """Transpose, or only reshape, which takes no copy, if just axes of size 1 move."""
        shape, moved = tuple(x.shape[axis] for axis in axes), [a for a in axes if x.shape[a] != 1]
        if moved == sorted(moved):
            return self.reshape(x, shape)
        return Value(self.node("Transpose", x.name, perm=list(map(int, axes))), shape, x.dtype)

    def call(self, traced: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, array in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            values[variable] = typed(self.constant(array, variable.aval.dtype), variable.aval)

        def value(atom: Any) -> Value:
            like = atom.aval
            if isinstance(atom, core.Literal):
                return typed(self.constant(atom.val, like.dtype), like)
            return values[atom]

        for equation in jaxpr.eqns:
            if not (rule := self._rules.get(equation.primitive.name)):
                raise EcgjaxError(
                    f"the model uses {equation.primitive.name}, for which we have no ONNX form; "
                    "export it as .stablehlo"
                )
            results = equation.outvars
            names = rule(self, results[0].aval, *map(value, equation.invars), **equation.params)
            for variable, name in zip(
                results, [names] if isinstance(names, str) else names, strict=True
            ):
                values[variable] = typed(name, variable.aval)
        return list(map(value, jaxpr.outvars))

    def finish(self, inputs: Sequence[Value], outputs: Mapping[str, Value]) -> Any:
        for name, output in outputs.items():
            self.nodes("Identity", [output.name], [name])
        named = [output._replace(name=name) for name, output in outputs.items()]
        ends = ([_value_info(value) for value in values] for values in (inputs, named))
        needed, nodes = set(outputs), []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(_inputs_of(node))
                nodes.append(node)
        constants = [constant for constant in self._constants if constant.name in needed]
        return onnx.helper.make_graph(nodes[::-1], self.fresh(), *ends, constants)


def _inputs_of(node: Any) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _inputs_of(inner)


def is_symbolic(size: Any) -> bool:
    return jax.export.is_symbolic_dim(size)


def typed(name: str, like: Any) -> Value:
    return Value(name, tuple(like.shape), np.dtype(like.dtype))


def onnx_type(dtype: Any) -> int:
    return onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _value_info(value: Value) -> Any:
    shape = [str(size) if is_symbolic(size) else int(size) for size in value.shape]
    return onnx.helper.make_tensor_value_info(value.name, onnx_type(value.dtype), shape)
