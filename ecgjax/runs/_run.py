"""The run folder.

- `run.json` has the `format_version`, the class names, the whole recipe, the card, the data
  folders, the records left out, the version of its random `draws`, and package versions. A
  regression has its targets' `scales`, and a run with a user's code has `traces` of it.
- `split.json` has each record's id, patient, classes or target values, and signal fingerprint,
  under `train`, `validation` and `test`. `inherited` has the records that the weights of
  `train.init_from` had seen. A beat classifier also has a digest of each record's annotations and,
  if it is split by beat, the beats' samples. A denoiser has its `noise` records.
- `skipped.csv` has each record that is in no part, and the reason.
- `log.jsonl` has a line for each step, with `loss` and `learning_rate`. A line for each validation
  has `validation_loss`, and with that prefix `accuracy`, `macro_f1`, `micro_f1` and `macro_auc`; or
  `mae`, `rmse`, `r` and `bias`; or `snr_db`. Where a class is rare, it also has the
  `steady_macro_f1` and `steady_macro_auc` that choose the checkpoint. Its `input_wait` is the share
  of the latest 200 steps' time that process 0 spent waiting for batches, and the one figure that
  differs between equal runs. `tensorboard/` has the same as events.
- `checkpoints/best/STEP/` has the weights, averaged if the recipe says so, with the calibration and
  the thresholds. The highest step is the one that is used.
- `checkpoints/latest/STEP/` has the last two full states, which only resuming needs: weights, batch
  statistics, the optimiser, the moving average, and the counters of early stopping and the
  schedule.
- `model.py` or `model.pickle` is a user's own model. No other run holds code or a pickle.

A checkpoint is `arrays/`, written by Orbax, and `info.json` with each file's SHA-256, which is
checked at every load.
"""

import json
import platform
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import printable, write_json, write_text
from ecgjax._version import __version__
from ecgjax.config._card import Card
from ecgjax.config._schema import AGE, Config, Task
from ecgjax.config._training_keys import is_own
from ecgjax.config._validation import Section, validate
from ecgjax.data.pipeline._sampling import DRAWS_VERSION
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._calibration import Calibration
from ecgjax.models._own import adapt
from ecgjax.models._registry import create, without_dropout
from ecgjax.models._regressor import Regressor
from ecgjax.models._variables import Network, Variables
from ecgjax.models.beats._beat_context import BeatContext
from ecgjax.runs._checkpoints import RESTORE, Checkpoints
from ecgjax.runs._own_code import model_of_run, resolve
from ecgjax.runs._parts import Parts
from ecgjax.runs._selection import Selection
from ecgjax.runs._shipped import FOLDER, NAMES
from ecgjax.runs._traced import shapes_of_variables
from ecgjax.runtime._storage import location
from ecgjax.signal._context import VIEWS
from ecgjax.signal._preprocess import input_shape

FORMAT_VERSION = 6  # earlier formats are this with fewer keys, all of which have defaults
_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy", "scipy")
_KINDS = {
    "records": "a record classifier",
    "beats": "a beat classifier",
    "denoising": "a denoiser",
    "regression": "a regression",
    "segmentation": "a segmenter",
}
_COMMANDS = {
    "records": "predict",
    "beats": "analyze --run",
    "denoising": "denoise --run",
    "regression": "predict",
    "segmentation": "evaluate",
}


class Manifest(Section):
    """run.json."""

    model_config = ConfigDict(extra="ignore")
    format_version: int = FORMAT_VERSION
    classes: tuple[str, ...]
    config: Config
    card: Card
    data: tuple[str, ...]  # the folders trained on
    split_sha256: str
    left_out: tuple[Skipped, ...]  # records of those folders that are in no part
    notes: tuple[str, ...]
    simulated: bool
    draws: Annotated[int, Field(ge=1, le=DRAWS_VERSION)] = 1  # see data/pipeline/_sampling.py
    versions: dict[str, str]
    scales: tuple[tuple[float, float], ...] = ()  # a regression's means and standard deviations
    traces: dict[str, str] = Field(default_factory=dict)  # see training/_own_traces.py


def current_versions() -> dict[str, str]:
    ours = {"ecgjax": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def build_model(config: Config, card: Card, source: Any = None) -> Network:
    """Without its `source`, a user's own model is looked up, which runs its code."""
    if "num_classes" in config.model.options:
        raise EcgjaxError("model.num_classes comes from the card; remove it from the recipe")
    # A card that takes its classes from the labels has none until the records are read.
    name, outputs = config.model.name, len(config.targets or card.classes) or 2
    if is_own(name):
        source = resolve(name) if source is None else source
        own = adapt(name, source, None if config.denoise else outputs, config.model.options)
        if config.beats and config.beats.context:  # whose rhythm takes the place of age and sex
            own.META_SIZE = BeatContext.META_SIZE
        return own
    model = create(name, outputs, **config.model.options)
    needs_own_logits = (card.multilabel or config.regression) and hasattr(model, "logistic")
    return model.clone(logistic=False) if needs_own_logits else model


@dataclass(frozen=True)
class Run:
    folder: Path
    manifest: Manifest
    source: Any = None  # of a user's own model, if it may be run

    @classmethod
    def open(cls, folder: Path) -> Self:
        folder = location(folder)
        if not folder.is_dir():
            raise EcgjaxError(
                f"{folder}: no such run folder; give the --out folder of a training, or the "
                f"name of a shipped model ({', '.join(NAMES)})"
            )
        path = folder / "run.json"
        if not path.exists():
            raise EcgjaxError(
                f"{folder}: not a run, or a damaged one (it has no run.json); "
                "give the --out folder of a training"
            )
        values = read_versioned(path, FORMAT_VERSION)
        try:
            manifest = validate(Manifest, values, "its content")
            config, name = manifest.config, manifest.config.model.name
            if not is_own(name):
                build_model(config, manifest.card)
            outputs = config.targets or tuple(manifest.card.classes)
            if manifest.classes != outputs or len(manifest.scales) != len(config.targets):
                raise EcgjaxError("its class names are wrong")
        except EcgjaxError as error:
            raise EcgjaxError(f"{path}: damaged run ({error}); {RESTORE}") from None
        return cls(folder, manifest, model_of_run(name, folder) if is_own(name) else None)

    def write(self, parts: Parts) -> None:
        write_json(self.folder / "run.json", self.manifest.model_dump(mode="json"))
        write_text(self.folder / "split.json", parts.model_dump_json(exclude_defaults=True) + "\n")

    @property
    def name(self) -> str:
        """As its user knows it: its folder, or a shipped run's name."""
        return self.folder.name if self.folder.parent == FOLDER else printable(str(self.folder))

    def require_whole_records(self, taker: str) -> None:
        self.require("regression" if self.config.regression else "records", taker)

    @property
    def config(self) -> Config:
        return self.manifest.config

    def require(self, task: Task, taker: str) -> None:
        """That it is the kind of run that a command or function works with."""
        if (own := self.config.task) != task:
            raise EcgjaxError(
                f"{self.name}: is {_KINDS[own]}, and {taker} takes {_KINDS[task]}; "
                f"use it with `ecgjax {_COMMANDS[own]}`"
            )

    @property
    def best(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints" / "best")

    @property
    def latest(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints" / "latest")

    @cached_property
    def model(self) -> Network:
        config = self.config
        if is_own(config.model.name) and self.source is None:
            raise EcgjaxError(
                f"{self.name}: its model is code of its own ({config.model.name}), which opening "
                "it would run; if you trust it, give --trust-code, or trust_code=True"
            )
        network = build_model(config, self.manifest.card, self.source)
        if not config.regression:
            return network
        return Regressor(network, self.manifest.scales, AGE in map(str.casefold, config.targets))

    @cached_property
    def parts(self) -> Parts:
        path = self.folder / "split.json"
        parts = validate(Parts, _read_json(path), f"{path}: damaged run")
        if parts.digest() != self.manifest.split_sha256:
            raise EcgjaxError(f"{path}: damaged run (not the split that was trained); {RESTORE}")
        return parts

    def best_variables(self) -> Variables:
        return self.best.load(self.best_step(), self.abstract_variables())

    def best_step(self) -> int:
        if not (steps := self.best.steps()):
            raise EcgjaxError(
                f"{self.folder}: has no best checkpoint, so it is damaged or has not reached its "
                "first validation; restore it, or run the same train command again"
            )
        return steps[-1]

    def abstract_variables(self) -> Variables:
        return abstract_variables(self.model, self.config)

    @cached_property
    def thresholds(self) -> np.ndarray | None:
        """A multi-label run's, as tuned on its validation records for the best checkpoint."""
        if not self.manifest.card.multilabel:
            return None
        step = self.best.steps()[-1]
        try:
            values = np.array(self.best.info(step)["thresholds"], float)
            if values.shape == (len(self.manifest.classes),) and (abs(values - 0.5) <= 0.5).all():
                return values
        except (KeyError, TypeError, ValueError):
            pass
        raise self.best.damaged(step, "info.json lacks its thresholds")

    @cached_property
    def calibration(self) -> Calibration | None:
        """Fitted with the thresholds. Runs of releases that did not calibrate have none."""
        step = self.best.steps()[-1]
        if (stored := self.best.info(step).get("calibration")) is None:
            return None
        with suppress(ValidationError):
            calibration = Calibration.model_validate(stored)
            shifted = self.manifest.classes if self.manifest.card.multilabel else ()
            if len(calibration.shifts) == len(shifted):
                return calibration
        raise self.best.damaged(step, "info.json has no sound calibration")

    def selection(self, step: int) -> Selection:
        try:
            return Selection.model_validate(self.latest.info(step))
        except ValidationError as error:
            raise self.latest.damaged(step, f"info.json: {brief(error)}") from None

    def unfinished(self) -> bool:
        """Whether training is known to be incomplete. A run may be shared without `latest`."""
        try:
            return any(not self.selection(step).finished for step in self.latest.steps()[-1:])
        except EcgjaxError:
            return False


def example_shape(config: Config) -> tuple[int, ...]:
    time, leads, *slices = input_shape(config.preprocess)
    if config.denoise:  # each lead by itself
        return time, 1
    if config.segment:
        return time, config.segment.leads
    return time, leads * (VIEWS if config.beats and config.beats.context else 1), *slices


def abstract_variables(model: Network, config: Config) -> Variables:
    return _abstract_variables(without_dropout(model), example_shape(config))


@lru_cache(maxsize=8)  # an ensemble's members are traced once
def _abstract_variables(model: Network, shape: tuple[int, ...]) -> Variables:
    return shapes_of_variables(model, shape)


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """One of our JSON files, in any format up to `newest`."""
    values = _read_json(path)
    stored = values.get("format_version") if isinstance(values, dict) else None
    if not isinstance(stored, int) or stored < 1:
        raise EcgjaxError(f"{path}: damaged run (it has no format version); {RESTORE}")
    if stored > newest:
        raise EcgjaxError(f"{path}: has format {stored}, newer than ours; upgrade ecgjax")
    return values


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise EcgjaxError(f"{path}: damaged run ({brief(error)}); {RESTORE}") from None
