"""`ecgjax selftest --json` has the `platform`, `device_kind` and number of `devices`, whether all
`passed`, and the `checks`. Each has a `name`, a `status` (`passed`, `failed` or `skipped`), its
relative `error`, and a `detail`.

- A model family's check takes one training step of a reduced network in float32, on the first
  device and on the CPU, and compares the changes of the weights. Without an accelerator, the CPU
  runs the accelerators' form of the layers in its place. `examples_per_s` is the speed of that
  reduced network on all devices, or with `--full`, of the `recipe` itself.
- `devices` compares a step on all devices with one on the first.
- `augmentation` compares a batch that the device cuts and augments with the host's.
- `resume` compares a short run that is stopped and resumed with one that is not.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ecgjax._api import train
from ecgjax._errors import EcgjaxError, brief, suggest
from ecgjax._progress import progress, silence
from ecgjax.config._recipes import load_recipe
from ecgjax.data.pipeline._packed import finish, gather
from ecgjax.data.pipeline._pipeline import FINISHED, Feed
from ecgjax.nn._platform import tracing_for
from ecgjax.planning._input import scratch, stand_in_pipeline
from ecgjax.runs._run import build_model
from ecgjax.runtime._mesh import placement, put, round_up
from ecgjax.tasks._task import task_of
from ecgjax.training._program import first_state, jit_step, knobs_of, program_of

Check = dict[str, Any]

_SHORT = ["preprocess.slice_length=128"]
# For each family, a recipe and the keys that reduce it.
FAMILIES = {
    "DSEResNet": ("chapman_rhythm", [*_SHORT, "model.widths=[8,8]"]),
    "LeadCNN": ("chapman_lcnn", [*_SHORT, "model.kernel_sizes=[3,3,3]", "model.pools=[2,2,1]"]),
    "ResNet": ("chapman_resnet", [*_SHORT, "model.depths=[1]"]),
    "ResNetGRU": ("chapman_resnet_gru", [*_SHORT, "model.depths=[1]", "model.layers=1"]),
    "ECGNet": ("chapman_ecgnet", [*_SHORT, "model.merged_strides=[1]", "model.kernel_sizes=[3]"]),
    "LeadRNN": ("chapman_gru", [*_SHORT, "model.layers=1"]),
    "CompactCNN": ("chapman_fast", [*_SHORT, "model.widths=[8,8]"]),
    "ResNet1D": ("ptbxl_best", ["model.widths=[16]", "model.state_layers=1", "model.members=1"]),
    "Transformer": ("ptbxl_quick", ["model.name=vit_tiny", "model.depth=1"]),
    "MLP": ("swapped_arms", []),
    "DRSL": ("mitdb_drsl", ["model.widths=[4]"]),
    "BeatCNN": ("mitdb_beat_cnn", ["model.widths=[4]", "model.hidden=8"]),
    "BeatContext": ("mitdb_interpatient", ["model.widths=[4]"]),
    "LSTMDenoiser": ("mitdb_lstm_denoiser", ["model.layers=1"]),
    "MLPDenoiser": ("mitdb_mlp_denoiser", ["model.widths=[8]"]),
    "Autoencoder": ("mitdb_autoencoder_denoiser", ["model.widths=[4]"]),
    "UNet": ("mitdb_denoiser", ["model.widths=[4]", "model.attention_level=1"]),
    "Segmenter": ("ludb_delineator", ["model.widths=[4,4]"]),
}
_PLAIN = ["optimizer.name=sgd", "optimizer.learning_rate=1", "optimizer.weight_decay=0"]
_MAX_ERROR = 0.01  # rounding flips a few ReLUs, and a wrong kernel gives errors near 1
_ROWS, _TIMED_S = 8, 1.0


class _Step:
    """A recipe's step, first state and a batch of random records."""

    def __init__(self, recipe: str, settings: Sequence[str], rows: int = 0) -> None:
        rows = round_up(rows or load_recipe(recipe)[0].train.batch_size, 4 * jax.device_count())
        config, card = load_recipe(recipe, [*settings, f"train.batch_size={rows}"])
        card = card if card.classes else card.with_classes("ab")
        model = build_model(config, card)
        self.program = program_of(config, model, task_of(config, card))
        self.knobs = knobs_of(config, model)
        self.state = first_state(self.program, self.knobs)
        with stand_in_pipeline(config, card, 1) as pipeline_for:
            batch = pipeline_for(FINISHED).batches[0]
        self.batch = {key: np.resize(x, (rows, *x.shape[1:])) for key, x in batch.items()}

    def change(self, step: Callable[..., Any], device: Any = None) -> np.ndarray:
        """What one step adds to the weights. Platforms may differ in their dropout masks."""
        knobs = self.knobs._replace(dropout=np.float32(0))
        state = jax.tree.map(np.copy, self.state)
        arguments = (state, self.batch, knobs)
        after = step(*(jax.device_put(arguments, device) if device else arguments))[0]
        return _flat(after.variables["params"]) - _flat(self.state.variables["params"])

    def in_form(self, platform: str) -> Callable[..., Any]:
        return jax.jit(tracing_for(platform, "highest")(self.program.step))

    def examples_per_s(self) -> float:
        on, knobs = placement(), self.knobs._replace(learning_rate=np.float32(0))
        step, batch = jit_step(self.program, on), put(self.batch, on.by_batch)
        state, _ = jax.block_until_ready(step(put(self.state, on.replicated), batch, knobs))
        start, steps = time.perf_counter(), 0
        while time.perf_counter() - start < _TIMED_S:
            for _ in range(more := steps or 1):
                state, _ = step(state, batch, knobs)
            steps += more
            jax.block_until_ready(state)
        return steps * len(self.batch["signal"]) / (time.perf_counter() - start)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))])


def _compared(ours: np.ndarray, reference: np.ndarray, detail: str) -> Check:
    with np.errstate(all="ignore"):
        error = float(np.linalg.norm(ours - reference) / np.linalg.norm(reference))
    status = "passed" if error <= _MAX_ERROR else "failed"
    return {"status": status, "error": error if np.isfinite(error) else None, "detail": detail}


def _family(name: str, is_full: bool) -> Check:
    (recipe, reduced), device = FAMILIES[name], jax.local_devices()[0]
    step, is_cpu = _Step(recipe, [*reduced, *_PLAIN], _ROWS), device.platform == "cpu"
    ours = step.change(step.in_form("gpu" if is_cpu else device.platform), device)
    reference = step.change(step.in_form("cpu"), jax.local_devices(backend="cpu")[0])
    named = [key for key in reduced if key.startswith("model.name")]
    speed = (_Step(recipe, named) if is_full else step).examples_per_s()
    detail = "the accelerators' form against the CPU's" if is_cpu else "against the CPU"
    return _compared(ours, reference, detail) | {"recipe": recipe, "examples_per_s": speed}


def _devices() -> Check:
    if (count := jax.device_count()) == 1:
        return {"status": "skipped", "detail": "there is only one device"}
    recipe, reduced = FAMILIES["DSEResNet"]
    step = _Step(recipe, [*reduced, *_PLAIN, "train.matmul_precision=highest"], _ROWS)
    each = (jit_step(step.program, placement(x)) for x in (jax.devices(), jax.devices()[:1]))
    several, one = map(step.change, each)
    return _compared(several, one, f"{count} devices against one")


def _augmentation() -> Check:
    config, card = load_recipe("ptbxl_best", ["augment.noise=1", "train.batch_size=64"])
    with stand_in_pipeline(config, card, 1) as pipeline_for:
        pipeline = pipeline_for(FINISHED)
        assert pipeline.packed
        chosen = {key: x[0] for key, x in pipeline.sent(Feed("indices"))[0].items()}
        tables, reference = pipeline.packed.tables(), pipeline.batches[0]["signal"]

    def make(tables: Any, chosen: Any) -> Any:
        raw = gather(tables, chosen, config.preprocess.slice_length)
        return finish(raw, config.augment, config.preprocess)["signal"]

    return _compared(np.asarray(jax.jit(make)(tables, chosen)), reference, "against the host's")


def _resume() -> Check:
    loop = {"steps": 8, "checkpoint_every": 4, "eval_every": 8, "monitor": "last"}
    loop |= {"batch_size": round_up(_ROWS, jax.device_count()), "processes": 0}
    settings = {"data.simulate": 27, "model.widths": [8, 8], "optimizer.name": "sgd", "train": loop}

    def stop(step: int, _: object) -> None:
        if step == 5:
            raise InterruptedError

    def weights(out: Path, *callbacks: Any) -> np.ndarray:
        return _flat(train("demo", out=out, set=settings, callbacks=callbacks).variables)

    with scratch() as folder:
        with suppress(EcgjaxError):
            weights(folder / "stopped", stop)
        steps: list[int] = []
        resumed = weights(folder / "stopped", lambda step, _: steps.append(step))
        whole = weights(folder / "whole")
    if steps[:1] != [5]:
        return {"status": "failed", "detail": "it did not go on from its checkpoint"}
    detail = "bit for bit" if np.array_equal(resumed, whole) else "not bit for bit"
    return _compared(resumed, whole, detail)


def selftest(only: Sequence[str] = (), is_full: bool = False) -> dict[str, Any]:
    checks: dict[str, Callable[[], Check]] = {x: partial(_family, x, is_full) for x in FAMILIES}
    checks |= {"devices": _devices, "augmentation": _augmentation, "resume": _resume}
    if unknown := [name for name in only if name not in checks]:
        raise EcgjaxError(f"--only {unknown[0]}: no such check; {suggest(unknown[0], checks)}")
    results = list(_run({name: checks[name] for name in only or checks}))
    return {
        "platform": jax.devices()[0].platform,
        "device_kind": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "passed": all(result["status"] != "failed" for result in results),
        "checks": results,
    }


def _run(checks: dict[str, Callable[[], Check]]) -> Iterator[Check]:
    with progress("checking", len(checks)) as advance:
        for name, check in checks.items():
            try:
                with silence():
                    result = check()
            except Exception as error:  # a driver or a compiler may raise anything
                result = {"status": "failed", "detail": f"{type(error).__name__}: {brief(error)}"}
            yield {"name": name, "error": None, **result}
            advance(1, name)
