"""The run folder.

- `run.json` has the `format_version`, the class names, the whole recipe, the card, the data
  folders, the skipped records, the version of the random `draws`, and package versions. A
  regression has its targets' `scales`, and a run with custom code has `traces` of that code.
  `hidden` lists the age or the sex if the labels repeat it, so that the model is not given it.
- `split.json` has each record's id, patient, classes or target values, `unknown` classes and signal
  fingerprint, under `train`, `validation` and `test`. `inherited` has the records that the
  pretrained run (`train.init_from`) had seen. A beat classifier adds a digest of each record's
  annotations and, if split by beat, the beats' sample indices. A denoiser adds its `noise` records.
- With `[targets]` or `[covariates]`, `run.json` has each class target's `levels`, the encodings of
  the `covariates`, and the coefficients of the `baseline`. `split.json` then has each record's age,
  sex and other `covariates`. The best checkpoint has each binary target's validation `risks`.
- `init_from.csv` has each array that `train.init_from` loaded, skipped or left new. If weights
  came from outside ecgjax, `run.json` says that they are `imported`.
- `skipped.csv` has each record that is in no split, and the reason.
- `log.jsonl` has a line for each step, with `loss` and `learning_rate`, and a line for each
  validation, with `validation_loss`. The other metrics have the same prefix: `accuracy`,
  `macro_f1`, `micro_f1` and `macro_auc`; or `mae`, `rmse`, `r` and `bias`; or `snr_db`. If a class
  is rare, `steady_macro_f1` and `steady_macro_auc` are added, and choose the checkpoint.
  `input_wait` is the fraction of the last 200 steps' time that process 0 waited for batches, and
  the only value that differs between identical runs. `tensorboard/` has the same log as events.
- `checkpoints/best/STEP/` has the weights (their EMA if the recipe sets one), the calibration and
  the thresholds. The highest step is the one that is used.
- `checkpoints/latest/STEP/` has the last two full states, which only resuming needs: weights, batch
  norm statistics, optimiser state, EMA, and the counters of early stopping and the schedule.
- `model.py` or `model.pickle` is a custom model. No other run holds code or a pickle.

A checkpoint is `arrays/`, written by Orbax, and `info.json` with each file's SHA-256, which is
checked at every load.
"""

import json
import platform
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from flax.traverse_util import unflatten_dict
from pydantic import ConfigDict, Field, ValidationError

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import printable, write_json, write_text
from ecgjax._version import __version__
from ecgjax.config._card import Card
from ecgjax.config._schema import Config, Kind
from ecgjax.config._training_keys import is_user_code
from ecgjax.config._validation import Section, optional, validate
from ecgjax.data.pipeline._sampling import DRAWS_VERSION
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._calibration import Calibration
from ecgjax.metrics._operating_point import ValidationRisks
from ecgjax.models._registry import without_dropout
from ecgjax.models._variables import Network, Variables
from ecgjax.runs._checkpoints import RESTORE, Checkpoints
from ecgjax.runs._selection import Selection
from ecgjax.runs._shipped import FOLDER, NAMES
from ecgjax.runs._traced import shapes_of_variables
from ecgjax.runs._user_code import model_of_run, resolve, stored_model
from ecgjax.runtime._storage import location
from ecgjax.tasks._covariates import Covariate
from ecgjax.tasks._objective import Coefficients
from ecgjax.tasks._parts import Member, Parts
from ecgjax.tasks._task import Fitted, Task, require_kind, task_of
from ecgjax.tasks.heads._outcomes import Binary

FORMAT_VERSION = 7  # earlier formats have fewer keys: see the defaults, and `_upgraded`
_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy", "scipy")


class Manifest(Section):
    """The schema of run.json."""

    model_config = ConfigDict(extra="ignore")
    format_version: int = FORMAT_VERSION
    classes: tuple[str, ...]
    config: Config
    card: Card
    data: tuple[str, ...]  # the folders trained on
    split_sha256: str
    left_out: tuple[Skipped, ...]  # records of those folders that are in no split
    notes: tuple[str, ...]
    simulated: bool
    draws: Annotated[int, Field(ge=1, le=DRAWS_VERSION)] = 1  # see pipeline/_earlier_draws.py
    versions: dict[str, str]
    scales: tuple[tuple[float, float], ...] = ()  # a regression's means and standard deviations
    hidden: tuple[str, ...] = ()  # see tasks/_leaks.py
    levels: dict[str, tuple[str, ...]] = optional({})  # the values of each class target
    covariates: tuple[Covariate, ...] = optional(())
    baseline: Coefficients = optional(())
    imported: bool = optional(False)  # whether it learnt from records that no split lists
    traces: dict[str, str] = Field(default_factory=dict)  # see training/_custom_traces.py

    def task(self) -> Task:
        fitted = Fitted(self.scales, self.hidden, self.levels, self.covariates, self.baseline)
        return task_of(self.config, self.card, fitted)


def _upgraded(manifest: Manifest) -> Manifest:
    """Upgrade a manifest to the current format. No other code checks a run's format version."""
    config = manifest.config
    if manifest.format_version == 6 and manifest.classes[:1] == ("N",):
        config = config.with_normal_boost(8.0)
    return manifest.model_copy(update={"format_version": FORMAT_VERSION, "config": config})


def checked_manifest(values: Any, path: Path) -> Manifest:
    values = versioned(values, path, FORMAT_VERSION)
    try:
        manifest = _upgraded(validate(Manifest, values, "its content"))
        if not is_user_code((config := manifest.config).model.name):
            build_model(config, manifest.card)
        outputs = config.target_names or tuple(manifest.card.classes)
        if len(manifest.scales) != len(config.target_names):
            raise EcgjaxError("its targets' scales are wrong")
        if manifest.classes != (manifest.task().outputs or outputs):
            raise EcgjaxError("its class names are wrong")
        if tuple(x.name for x in manifest.covariates) != config.covariates.columns:
            raise EcgjaxError("its covariates are wrong")
    except EcgjaxError as error:
        raise EcgjaxError(f"{path}: damaged run ({error}); {RESTORE}") from None
    return manifest


def current_versions() -> dict[str, str]:
    versions = {"ecgjax": __version__, "python": platform.python_version()}
    return versions | {name: version(name) for name in _PACKAGES}


def build_model(config: Config, card: Card, source: Any = None) -> Network:
    """Build the network. Without `source`, a custom model is loaded, which runs its code."""
    if source is None and is_user_code(config.model.name):
        source = resolve(config.model.name)
    return task_of(config, card).network(config.model, source)


@dataclass(frozen=True)
class Run:
    folder: Path
    manifest: Manifest
    source: Any = None  # a custom model's class or instance, if it may be run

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
        manifest = checked_manifest(_read_json(path), path)
        name = manifest.config.model.name
        return cls(folder, manifest, model_of_run(name, folder) if is_user_code(name) else None)

    def write(self, parts: Parts) -> None:
        write_json(self.folder / "run.json", self.manifest.model_dump(mode="json"))
        write_text(self.folder / "split.json", parts.model_dump_json(exclude_defaults=True) + "\n")

    @property
    def name(self) -> str:
        """The name to show the user: the run's folder, or a shipped run's name."""
        return self.folder.name if self.folder.parent == FOLDER else printable(str(self.folder))

    @property
    def config(self) -> Config:
        return self.manifest.config

    @cached_property
    def task(self) -> Task:
        return self.manifest.task()

    def require(self, kinds: Kind | tuple[Kind, ...], taker: str) -> None:
        require_kind(self.name, self.task.kind, kinds, taker)

    @property
    def best(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints" / "best")

    @property
    def latest(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints" / "latest")

    @cached_property
    def model(self) -> Network:
        config = self.config
        if is_user_code(config.model.name) and self.source is None:
            raise EcgjaxError(
                f"{self.name}: its model is custom code ({config.model.name}), which opening "
                "it would run; if you trust it, give --trust-code, or trust_code=True"
            )
        return self.task.network(config.model, self.source)

    @cached_property
    def parts(self) -> Parts:
        path = self.folder / "split.json"
        parts = validate(Parts, _read_json(path), f"{path}: damaged run")
        if parts.digest() != self.manifest.split_sha256:
            raise EcgjaxError(f"{path}: damaged run (not the split that was trained); {RESTORE}")
        return parts

    @property
    def seen(self) -> tuple[Member, ...]:
        """The records that its weights, or the choice of them, depend on."""
        parts, is_unchosen = (
            self.parts,
            self.config.pretrain and self.config.train.monitor == "last",
        )
        validation = () if is_unchosen else parts.validation
        return tuple(dict.fromkeys([*parts.train, *validation, *parts.inherited]))

    def is_same(self, other: "Run") -> bool:
        return other.folder.is_dir() and self.folder.samefile(other.folder)

    def stored_model(self) -> bytes:
        """A custom model's source or pickle. Empty for any other model."""
        return stored_model(self.config.model.name, self.folder)

    def best_variables(self) -> Variables:
        if self.folder.parent == FOLDER:  # tests check these shapes, whose tracing slows a start
            return unflatten_dict(self.best.arrays(self.best_step()), sep=".")
        return self.best.load(self.best_step(), self.abstract_variables())

    def best_step(self) -> int:
        if not (steps := self.best.steps()):
            raise EcgjaxError(
                f"{self.folder}: has no best checkpoint, so it is damaged or has not reached its "
                "first validation; restore it, or run the same train command again"
            )
        return steps[-1]

    def abstract_variables(self) -> Variables:
        return abstract_variables(self.model, self.task)

    @cached_property
    def thresholds(self) -> np.ndarray | None:
        """A multi-label run's thresholds, as tuned in validation for the best checkpoint."""
        if not self.task.heads[0].HAS_THRESHOLDS:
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
        """The best checkpoint's calibration. None for runs from before calibration was added."""
        step = self.best.steps()[-1]
        if (stored := self.best.info(step).get("calibration")) is None:
            return None
        with suppress(ValidationError):
            calibration = Calibration.model_validate(stored)
            shifted = self.manifest.classes if self.task.heads[0].HAS_THRESHOLDS else ()
            if len(calibration.shifts) == len(shifted):
                return calibration
        raise self.best.damaged(step, "info.json has no sound calibration")

    @cached_property
    def validation_risks(self) -> dict[str, ValidationRisks]:
        """What fixes the operating point of each binary target."""
        names, step = (
            [x.name for x in self.task.outcomes if isinstance(x, Binary)],
            self.best_step(),
        )
        try:
            return {
                x: ValidationRisks.model_validate(self.best.info(step)["risks"][x]) for x in names
            }
        except (KeyError, TypeError, ValidationError):
            raise self.best.damaged(step, "info.json lacks its validation risks") from None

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


def abstract_variables(model: Network, task: Task) -> Variables:
    return shapes_of_variables(without_dropout(model), task.unit.shape, len(task.unit.covariates))


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read one of ecgjax's JSON files, in any format version up to `newest`."""
    return versioned(_read_json(path), path, newest)


def versioned(values: Any, path: Path, newest: int) -> dict[str, Any]:
    stored = values.get("format_version") if isinstance(values, dict) else None
    if not isinstance(stored, int) or stored < 1:
        raise EcgjaxError(f"{path}: damaged run (it has no format version); {RESTORE}")
    if stored > newest:
        raise EcgjaxError(f"{path}: has format {stored}, newer than ours; upgrade ecgjax")
    return values


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise EcgjaxError(f"{path}: damaged run ({brief(error)}); {RESTORE}") from None
