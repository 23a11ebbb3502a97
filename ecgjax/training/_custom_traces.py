"""Checks on resuming that custom code, such as a model or a loss, still computes the same.

Comparing names is too weak, since a notebook can redefine one. Comparing source is too strict,
since most edits change nothing. So the custom code is traced, and its jaxprs are compared.
The built-in training step is not part of the digest, and may change.
"""

import ast
import hashlib
import re
from functools import partial
from typing import Any

import jax

from ecgjax._errors import EcgjaxError
from ecgjax._progress import warn
from ecgjax.config._schema import CODE_KEYS
from ecgjax.config._training_keys import is_user_code
from ecgjax.config._validation import dotted
from ecgjax.runs._checkpoints import shapes_of
from ecgjax.runs._run import Run
from ecgjax.runs._user_code import SOURCE, source_of
from ecgjax.training._device_augment import augmented
from ecgjax.training._program import knobs_of, program_of

_VERSION = 2  # raise it when the same code would get another digest. Version 1 was of the step.


def traces_of(run: Run) -> dict[str, str]:
    """A digest of the custom code's jaxprs, keyed by `_VERSION` and JAX's, which prints them."""
    config = run.config
    if not any(map(is_user_code, map(dotted(config.model_dump()).get, CODE_KEYS))):
        return {}
    program, knobs = program_of(config, run.model, run.task), knobs_of(config, run.model)
    spec, variables = run.task.batch_spec(config.train.batch_size), run.abstract_variables()

    def model(params: Any, variables: Any, signal: Any, meta: Any) -> Any:
        options = {"train": True, "rngs": {"dropout": jax.random.key(0)}, "mutable": True}
        outputs, updated = run.model.apply(variables | {"params": params}, signal, meta, **options)
        return outputs.sum(), updated

    def optimizer(params: Any, knobs: Any) -> Any:
        transform = program.make_optimizer(knobs)
        return transform.update(params, transform.init(params), params)

    traced = []
    if is_user_code(config.model.name):
        inputs = variables["params"], variables, spec["signal"], spec["meta"]
        traced.append(jax.make_jaxpr(jax.grad(model, has_aux=True))(*inputs))
    if loss := program.objective.function:
        traced.append(jax.make_jaxpr(loss)(spec["outputs"], spec["label"]))
    if is_user_code(config.optimizer.name):
        traced.append(jax.make_jaxpr(optimizer)(variables["params"], knobs))
    if function := program.augmentation:
        keys = jax.random.split(jax.random.key(0), config.train.batch_size)
        traced.append(jax.make_jaxpr(partial(augmented, function))(spec["signal"], keys))
    text = re.sub(r"0x[0-9a-f]+", "", "".join(map(str, traced)))
    return {f"{_VERSION}/{jax.__version__}": hashlib.sha256(text.encode()).hexdigest()[:20]}


def refuse_other_code(earlier: Run, run: Run, traces: dict[str, str]) -> None:
    """Refuse changed custom code. Without a comparable digest, compare source and shapes."""
    stored = earlier.manifest.traces
    is_comparable = traces.keys() <= stored.keys()
    if not (traces.items() <= stored.items() if is_comparable else _has_same_model(earlier, run)):
        raise EcgjaxError(
            f"{earlier.folder}: was begun with another model, loss or optimiser of the same name, "
            "or another augmentation; restore that code to resume, or choose a new --out"
        )
    if not is_comparable:
        warn(f"{earlier.folder}: was begun by other releases; see that your code is still the same")


def _has_same_model(earlier: Run, run: Run) -> bool:
    file, source = earlier.folder / SOURCE, source_of(run.config.model.name)
    texts = (source, file.read_bytes()) if source and file.exists() else ()
    shapes = [shapes_of(earlier.best.arrays(step)) for step in earlier.best.steps()[-1:]]
    same_source = len({ast.dump(ast.parse(text)) for text in texts}) < 2
    return same_source and shapes in ([], [shapes_of(run.abstract_variables())])
