"""The ONNX form of each JAX primitive that our models, and common Flax layers, use.

jax2onnx supports neither our convolution layout nor these models with a symbolic batch size.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._version import __version__
from ecgjax.export._onnx_graph import Graph, Rule, Value, onnx, onnx_type, typed

_OPSET, _IR_VERSION = 17, 8  # old enough for the runtimes on phones
_ELEMENTWISE = {
    "abs": "Abs", "add": "Add", "div": "Div", "eq": "Equal", "exp": "Exp", "ge": "GreaterOrEqual",
    "gt": "Greater", "le": "LessOrEqual", "log": "Log", "logistic": "Sigmoid", "lt": "Less",
    "max": "Max", "min": "Min", "mul": "Mul", "neg": "Neg", "pow": "Pow", "sqrt": "Sqrt",
    "cos": "Cos", "copy": "Identity", "erf": "Erf",
    "sign": "Sign", "and": "And", "or": "Or", "not": "Not",
    "sin": "Sin", "stop_gradient": "Identity", "sub": "Sub", "tanh": "Tanh",
}  # fmt: skip


def to_onnx(
    function: Callable[..., Sequence[jax.Array]],
    inputs: Mapping[str, jax.ShapeDtypeStruct],
    outputs: Sequence[str],
    properties: dict[str, str],
) -> bytes:
    values = [typed(*item) for item in inputs.items()]
    graph = Graph(_RULES, values[0])
    results = graph.call(jax.make_jaxpr(function)(*inputs.values()), values)
    model = onnx.helper.make_model(
        graph.finish(values, dict(zip(outputs, results, strict=True))),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="ecgjax",
        producer_version=__version__,
    )
    onnx.helper.set_model_props(model, properties)
    return model.SerializeToString()


def _elementwise(operator: str) -> Rule:
    return lambda g, _, *operands, **__: g.node(operator, *(x.name for x in operands))


def _reduction(operator: str) -> Rule:
    def rule(g: Graph, _: Any, x: Value, axes: Sequence[int], **__: Any) -> str:
        if not axes:
            return x.name
        if operator == "ReduceSum":
            return g.node(operator, x.name, g.constant(axes), keepdims=0)
        return g.node(operator, x.name, axes=list(map(int, axes)), keepdims=0)

    return rule


def _inlined(parameter: str) -> Rule:
    return lambda g, _, *operands, **params: [y.name for y in g.call(params[parameter], operands)]


def _reshape(g: Graph, out: Any, x: Value, dimensions: Sequence[int] | None, **_: Any) -> str:
    return g.reshape(g.transpose(x, dimensions) if dimensions else x, out.shape).name


def _broadcast(g: Graph, out: Any, x: Value, broadcast_dimensions: Sequence[int], **_: Any) -> str:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = g.reshape(x, [sizes.get(axis, 1) for axis in range(len(out.shape))])
    wanted = [1 if old == new else new for old, new in zip(x.shape, out.shape, strict=True)]
    return x.name if x.shape == out.shape else g.node("Expand", x.name, g.sizes(wanted))


def _cast(g: Graph, out: Any, x: Value, **_: Any) -> str:
    return x.name if x.dtype == out.dtype else g.node("Cast", x.name, to=onnx_type(out.dtype))


def _slice(
    g: Graph, out: Any, x: Value, start_indices: Any, limit_indices: Any, strides: Any
) -> str:
    axes = [axis for axis, size in enumerate(x.shape) if size != out.shape[axis]]
    bounds = start_indices, limit_indices, range(len(x.shape)), strides or [1] * len(x.shape)
    return (
        g.node("Slice", x.name, *(g.sizes([b[a] for a in axes]) for b in bounds))
        if axes
        else x.name
    )


def _reverse(g: Graph, _: Any, x: Value, dimensions: Sequence[int]) -> str:
    last, before_first = [-1] * len(dimensions), [-(2**62)] * len(dimensions)
    return g.node("Slice", x.name, *map(g.constant, (last, before_first, dimensions, last)))


def _pad(g: Graph, _: Any, x: Value, fill: Value, padding_config: Any) -> str:
    before, after, between = np.array(padding_config).T
    assert not between.any()
    return (
        g.node("Pad", x.name, g.constant([*before, *after]), fill.name)
        if before.any() or after.any()
        else x.name
    )


def _split(g: Graph, _: Any, x: Value, sizes: Sequence[int], axis: int) -> list[str]:
    return g.nodes("Split", [x.name, g.sizes(sizes)], [g.fresh() for _ in sizes], axis=int(axis))


def _concatenate(g: Graph, _: Any, *operands: Value, dimension: int) -> str:
    """Concatenate the non-empty operands: to ONNX's Reshape, a size of 0 means no change."""
    parts = [x.name for x in operands if x.shape[dimension] != 0]
    return g.node("Concat", *parts, axis=int(dimension))


def _stack(g: Graph, out: Any, *operands: Value, axis: int) -> str:
    each = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return g.node("Concat", *(g.reshape(x, each).name for x in operands), axis=int(axis))


def _unstack(g: Graph, _: Any, x: Value, axis: int) -> list[str]:
    places = map(g.constant, range(x.shape[axis]))
    return [g.node("Gather", x.name, place, axis=int(axis)) for place in places]


def _iota(g: Graph, out: Any, dimension: int, **_: Any) -> str:
    size = out.shape[dimension]
    return _broadcast(
        g, out, Value(g.constant(range(size), out.dtype), (size,), out.dtype), [dimension]
    )


def _argmax(g: Graph, out: Any, x: Value, axes: Sequence[int], **_: Any) -> str:
    places = g.node("ArgMax", x.name, axis=int(axes[0]), keepdims=0)
    return g.node("Cast", places, to=onnx_type(out.dtype))


def _dot(g: Graph, out: Any, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> str:
    """`dot_general` as a MatMul, since few runtimes have Einsum."""

    def matrices(x: Value, summed: Sequence[int], shared: Sequence[int], is_left: bool) -> str:
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *shared)]
        groups = [shared] * bool(shared) + ([free, summed] if is_left else [summed, free])
        shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return g.reshape(g.transpose(x, [axis for group in groups for axis in group]), shape).name

    left, right = zip((a, b), *dimension_numbers, (True, False), strict=True)
    return g.reshape(
        Value(g.node("MatMul", matrices(*left), matrices(*right)), (-1,), a.dtype), out.shape
    ).name


def _conv(g: Graph, out: Any, x: Value, kernel: Value, **params: Any) -> str:
    input_spec, kernel_spec, output_spec = params["dimension_numbers"]
    assert set(params["lhs_dilation"]) == {params["batch_group_count"]} == {1}
    name = g.node(
        "Conv",
        g.transpose(x, input_spec).name,
        g.transpose(kernel, kernel_spec).name,
        strides=list(params["window_strides"]),
        dilations=list(params["rhs_dilation"]),
        pads=np.transpose(params["padding"]).ravel().tolist(),
        group=params["feature_group_count"],
    )
    y = Value(name, tuple(out.shape[axis] for axis in output_spec), x.dtype)
    return g.transpose(y, np.argsort(output_spec).tolist()).name


def _pool(operator: str) -> Rule:
    """A pooling rule. ONNX pools the last axes of (batch, channel, ...); others join the batch."""

    def rule(g: Graph, out: Any, x: Value, window_dimensions: Sequence[int], **params: Any) -> str:
        strides, padding = params["window_strides"], params["padding"]
        pooled = [i for i in range(len(x.shape)) if (window_dimensions[i], strides[i]) != (1, 1)]
        if not pooled or {*params["base_dilation"], *params["window_dilation"]} != {1}:
            raise EcgjaxError(
                "we have no ONNX form of the model's pooling; export it as .stablehlo"
            )
        order = [*(axis for axis in range(len(x.shape)) if axis not in pooled), *pooled]
        rows = math.prod(x.shape[axis] for axis in order[: -len(pooled)])
        name = g.node(
            operator,
            g.reshape(g.transpose(x, order), (rows, 1, *(x.shape[axis] for axis in pooled))).name,
            kernel_shape=[window_dimensions[axis] for axis in pooled],
            strides=[strides[axis] for axis in pooled],
            pads=np.transpose([padding[axis] for axis in pooled]).ravel().tolist(),
            **({"count_include_pad": 1} if operator == "AveragePool" else {}),
        )
        if operator == "AveragePool":  # JAX's is a sum
            name = g.node("Mul", name, g.constant(math.prod(window_dimensions), x.dtype))
        y = g.reshape(Value(name, (-1,), x.dtype), [out.shape[axis] for axis in order])
        return g.transpose(y, np.argsort(order).tolist()).name

    return rule


def _scan(g: Graph, _: Any, *operands: Value, jaxpr: Any, reverse: bool, **kw: Any) -> list[str]:
    if "ft_in" in kw:  # JAX 0.12
        fixed, carried, _ = map(len, kw["ft_in"].unpack())
    else:
        fixed, carried = kw["num_consts"], kw["num_carry"]
    body = g.inner()
    inputs = [typed(body.fresh(), like) for like in jaxpr.in_avals[fixed:]]
    results = body.call(jaxpr, [*operands[:fixed], *inputs])
    return g.nodes(
        "Scan",
        [x.name for x in operands[fixed:]],
        [g.fresh() for _ in results],
        body=body.finish(inputs, {body.fresh(): result for result in results}),
        num_scan_inputs=len(inputs) - carried,
        scan_input_directions=[int(reverse)] * (len(inputs) - carried),
        scan_output_directions=[int(reverse)] * (len(results) - carried),
    )


_RULES: dict[str, Rule] = {
    **{name: _elementwise(operator) for name, operator in _ELEMENTWISE.items()},
    "argmax": _argmax,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "conv_general_dilated": _conv,
    "convert_element_type": _cast,
    "custom_jvp_call": _inlined("call_jaxpr"),
    "dot_general": _dot,
    "expm1": lambda g, _, x, **__: g.node("Sub", g.node("Exp", x.name), g.constant(1, x.dtype)),
    "erfc": lambda g, _, x, **__: g.node("Sub", g.constant(1, x.dtype), g.node("Erf", x.name)),
    "integer_pow": lambda g, _, x, y: g.node("Pow", x.name, g.constant(y, x.dtype)),
    "log1p": lambda g, _, x, **__: g.node("Log", g.node("Add", x.name, g.constant(1, x.dtype))),
    "ne": lambda g, _, a, b: g.node("Not", g.node("Equal", a.name, b.name)),
    "reduce_window_max": _pool("MaxPool"),
    "reduce_window_sum": _pool("AveragePool"),
    "iota": _iota,
    "jit": _inlined("jaxpr"),
    "pad": _pad,
    "reduce_max": _reduction("ReduceMax"),
    "reduce_min": _reduction("ReduceMin"),
    "reduce_sum": _reduction("ReduceSum"),
    "reshape": _reshape,
    "rev": _reverse,
    "rsqrt": lambda g, _, x, **__: g.node("Reciprocal", g.node("Sqrt", x.name)),
    "scan": _scan,
    "select_n": lambda g, _, which, no, yes: g.node("Where", which.name, yes.name, no.name),
    "slice": _slice,
    "split": _split,
    "square": lambda g, _, x: g.node("Mul", x.name, x.name),
    "squeeze": lambda g, out, x, **_: g.reshape(x, out.shape).name,
    "stack": _stack,
    "tile": lambda g, _, x, reps: g.node("Tile", x.name, g.constant(reps)),
    "transpose": lambda g, _, x, permutation: g.transpose(x, permutation).name,
    "unstack": _unstack,
}
