"""Export of a run or an ensemble for other runtimes. _description.py documents the format."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir import ir
from jax.interpreters.mlir import make_ir_context

from ecgjax._errors import EcgjaxError
from ecgjax._extras import require
from ecgjax._files import replacing, write_json
from ecgjax.evaluation._ensemble import group_members, joint_meta
from ecgjax.export._description import describe_export
from ecgjax.models._variables import Network, Variables
from ecgjax.nn._platform import EXPORT, tracing_for
from ecgjax.runs._run import Run
from ecgjax.tasks._objective import Objective

_SUFFIXES = (".onnx", ".stablehlo", ".mlir")
_TOLERANCE = 1e-3  # far above rounding, far below a wrong operator


class Portable(NamedTuple):
    """A pure function with its weights baked in, and its input shapes and output names."""

    function: Callable[..., Sequence[jax.Array]]
    inputs: dict[str, jax.ShapeDtypeStruct]
    outputs: tuple[str, ...]


def export_runs(runs: Sequence[Run], out: Path, batch: int | None) -> tuple[Path, float | None]:
    """Export to `out`. Return the description's path, and for ONNX, the difference from JAX."""
    if (suffix := out.suffix.lower()) not in _SUFFIXES or out.is_dir():
        raise EcgjaxError(
            f"{out}: cannot write that; give a file that ends in {', '.join(_SUFFIXES)}"
        )
    unit = runs[0].task.unit
    if runs[0].config.pretrain:
        runs[0].require("records", "export")
    for run in runs[1:]:
        if run.config.preprocess != unit.preprocess or run.task.unit.grid != unit.grid:
            raise EcgjaxError(
                f"{run.folder}: takes other input than {runs[0].folder}; export each run by itself"
            )
    if len(runs) > 1:
        group_members(runs)  # which checks that their classes agree
    members = [(run.model, run.task.objective, run.best_variables()) for run in runs]
    covariates, columns = joint_meta(runs)
    shapes = unit.exported_inputs | (
        {"meta": (sum(x.width for x in covariates),)} if covariates else {}
    )
    model = portable(
        members, shapes, batch or (1 if suffix == ".mlir" else None), columns if covariates else ()
    )
    facts = describe_export(runs, model.inputs, model.outputs)

    difference = None
    if suffix == ".onnx":
        from ecgjax.export._onnx_rules import to_onnx  # needs the extra

        data = to_onnx(
            *model, {"classes": json.dumps(facts["classes"]), "ecgjax": json.dumps(facts)}
        )
        if not (difference := onnx_difference(data, model)) <= _TOLERANCE:
            raise EcgjaxError(
                f"{out}: ONNX Runtime would differ from JAX by {difference:.2g}; "
                "export it as .stablehlo"
            )
    else:
        data = _to_stablehlo(model, as_text=suffix == ".mlir")
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as file:
        file.write(data)
    write_json(description := out.with_name(f"{out.name}.json"), facts)
    return description, difference


def portable(
    members: Sequence[tuple[Network, Objective, Variables]],
    shapes: Mapping[str, tuple[int, ...]],
    batch: int | None,
    meta_columns: Sequence[slice] = (),
) -> Portable:
    """Build the function to export. It vmaps one example, so no layer depends on batch size.

    `meta_columns` are each member's, unless all take the whole of `meta`.
    """
    plain = [
        partial(obj.apply, m.clone(conv="direct") if hasattr(m, "conv") else m, jax.device_put(v))
        for m, obj, v in members
    ]
    objective, is_single = members[0][1], len(members) == 1
    raw, activated = objective.heads[0].EXPORTED

    @tracing_for(EXPORT, "highest")
    def one(*inputs: jax.Array) -> tuple[jax.Array, ...]:
        signal, *meta = (x[None] for x in inputs)
        metas = [[meta[0][:, columns]] for columns in meta_columns] or [meta] * len(plain)
        stacked = jnp.concatenate(
            [apply(signal, *x) for apply, x in zip(plain, metas, strict=True)]
        )
        mean = objective.by_head("activate", stacked).mean(axis=0)
        return (stacked[0] if is_single else stacked, mean) if raw else (mean,)

    size = batch or jax.export.symbolic_shape("batch")[0]
    inputs = {name: jax.ShapeDtypeStruct((size, *x), np.float32) for name, x in shapes.items()}
    outputs = (raw if is_single else f"member_{raw}", activated) if raw else (activated,)
    return Portable(jax.vmap(one), inputs, outputs)


def onnx_difference(data: bytes, model: Portable) -> float:
    """The largest ONNX Runtime error against JAX on random input, relative for outputs over 1."""
    runtime, rng = require("onnxruntime", "export"), np.random.default_rng(0)
    inputs = {
        name: rng.standard_normal(
            [size if isinstance(size, int) else 2 for size in like.shape], np.float32
        )
        for name, like in model.inputs.items()
    }
    got = runtime.InferenceSession(data, providers=["CPUExecutionProvider"]).run(None, inputs)
    with jax.default_matmul_precision("highest"):
        want = jax.device_get(jax.jit(model.function)(*inputs.values()))
    return float(
        np.max([abs(a - b).max() / max(abs(a).max(), 1) for a, b in zip(want, got, strict=True)])
    )


def _to_stablehlo(model: Portable, as_text: bool) -> bytes:
    """Serialise as StableHLO. Text is CPU-only, as other compilers lack JAX's platform switch."""
    function = jax.jit(model.function, keep_unused=True)
    platforms = ["cpu"] if as_text else ["cpu", "cuda", "tpu"]
    exported = jax.export.export(function, platforms=platforms)(*model.inputs.values())
    if as_text:
        with make_ir_context():  # parsing and printing again strips the source file paths
            return str(ir.Module.parse(exported.mlir_module())).encode()
    return bytes(exported.serialize())
